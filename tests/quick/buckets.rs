//! The clients that choose a bucket in a way of their own: pymemcache, memjs and Mimir.

use ketama::{Dialect, Ring, ServerFile};

use crate::common::command::{diff, failure, ketama, report, run_in};
use crate::common::story::{Site, assert_near_share};
use crate::common::{output, rows, text, vector};

const CLIENTS: [(&str, &str); 3] =
    [("pymemcache", "django-pymemcache"), ("memjs", "memjs-default"), ("mimir", "mimir-jump")];

/// With `old`, the recorded list, and `answers`, the real client's.
fn recorded(client: &str, case: &str) -> (Site, Vec<String>, Vec<String>) {
    let site = Site::new();
    let case = vector("field").join(case);
    site.write("old", run_in(&case, &format!("import list.txt --from {client}")));
    site.write("answers", std::fs::read(case.join("expected.tsv")).unwrap());
    let pairs = rows(site.path("answers")).into_iter().map(|row| (row[0].clone(), row[1].clone()));
    let (keys, owners) = pairs.unzip();
    (site, keys, owners)
}

fn many_keys() -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..20_000).map(|_| format!("user:{:x}", random.u64(..))).collect()
}

#[test]
fn each_places_keys_as_recorded_and_is_identified() {
    for (client, case) in CLIENTS {
        let (site, keys, owners) = recorded(client, case);
        assert_eq!(site.owners("old", &keys), owners, "{client}");
        let ring = site.ring("old");
        assert_eq!(
            ring.lookup_many(&keys),
            Vec::from_iter(keys.iter().map(|key| ring.lookup(key)))
        );
        site.write(
            "bare",
            String::from_iter(ring.servers().iter().map(|it| format!("{} 1\n", it.address()))),
        );
        assert!(
            site.ketama("identify bare answers").contains(&format!("#ketama dialect={client}"))
        );
    }
}

#[test]
fn shares_and_moves_agree_with_a_count_of_keys() {
    let keys = many_keys();
    for (client, case) in CLIENTS {
        let (site, ..) = recorded(client, case);
        let old = site.ring("old");
        let grown = old.with_server(("z:1", 1)).unwrap();
        let replaced = grown.without_server(old.servers()[0].address()).unwrap();
        let on_first = keys.iter().filter(|key| old.lookup(key) == 0).count();
        assert_near_share(on_first, keys.len(), old.shares()[0].actual);
        for new in [grown, replaced] {
            let moving = keys.iter().filter(|key| old.move_of(&new, key).is_some()).count();
            assert_near_share(moving, keys.len(), old.diff(&new).moved());
            assert_ne!(old.fingerprint(), new.fingerprint());
        }
    }
}

#[test]
fn a_plan_adopts_memjs_and_mimir_and_then_moves_the_least() {
    for (client, case) in &CLIENTS[1..] {
        let (site, keys, owners) = recorded(client, case);
        site.ketama("plan old --max-move 0% -o adopted");
        assert_eq!(site.owners("adopted", &keys), owners);
        let share = 1.0 / (site.ring("old").servers().len() + 1) as f64;
        assert!((site.plan_growth("old", "z:1", "grown") - share).abs() < 1e-6);
        let on_new = site.owners("grown", &many_keys()).into_iter().filter(|owner| owner == "z:1");
        assert_near_share(on_new.count(), 20_000, share);
    }
}

#[test]
fn a_plan_for_pymemcache_says_how_many_keys_move() {
    let (site, ..) = recorded("pymemcache", "django-pymemcache");
    let plan = || {
        let mut command = ketama("plan", site.path("old"));
        command.args(["--add", "z:1", "-o"]).arg(site.path("new"));
        command
    };
    assert!(failure(plan().args(["--max-move", "0%"])).contains("plan once without them"));
    assert!(text(&output(&mut plan()).stderr).contains("`ketama warm OLD NEW -- DEPLOY` carries"));
    let (old, new) = (site.ring("old"), site.ring("new"));
    let moving = many_keys().iter().filter(|key| old.move_of(&new, key).is_some()).count();
    assert_near_share(moving, 20_000, report(&mut plan())["moved"].as_f64().unwrap());
    assert_eq!(diff(site.path("old"), site.path("new"))["exact"], false);
    assert!(new.shares().iter().all(|share| (share.actual - 1.0 / 9.0).abs() < 1e-6));
}

#[test]
fn the_order_of_the_list_matters_only_to_memjs() {
    for (client, case) in CLIENTS {
        let ring = recorded(client, case).0.ring("old");
        let reversed = Ring::with_dialect(ring.dialect(), ring.servers().iter().rev().cloned());
        assert_eq!(reversed.unwrap().fingerprint() == ring.fingerprint(), client != "memjs");
    }
    let named =
        |name| ServerFile::new("", format!("#ketama dialect=pymemcache\na:1 name={name}\nb:1\n"));
    let [one, other] = ["a:2", "a:3"].map(|name| named(name).ring().unwrap());
    assert_ne!(one.fingerprint(), other.fingerprint());
}

/// Its `hashCode` is -2^31, whose absolute value JavaScript has and Java has not.
#[test]
fn memjs_takes_the_absolute_value_of_the_least_hash() {
    let dialect: Dialect = "memjs".parse().unwrap();
    for count in 1..20 {
        let ring = Ring::with_dialect(dialect, (0..count).map(|port| (format!("a:{port}"), 1)));
        assert_eq!(ring.unwrap().lookup("polygenelubricants"), (1 << 31) % count);
    }
}
