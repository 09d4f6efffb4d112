//! `ketama identify`, on answers recorded from real clients.

use std::fs;

use serde_json::{Value, json};

use crate::common::command::{failure, file, ketama, report, within};
use crate::common::{
    self, equal_pool, input, naive, pool_text, rows, stdout, text, vector, vector_cases,
};

/// The exit status, the text and the JSON.
fn identify(list: &str, samples: &str) -> (i32, String, Value) {
    let (list, samples) = (file(list), file(samples));
    let run = ketama("identify", &list).arg(samples.path()).output().unwrap();
    (
        run.status.code().unwrap(),
        text(&run.stdout),
        report(ketama("identify", &list).arg(samples.path())),
    )
}

/// A case's list without its directive, and its samples.
fn recorded(case: &str) -> (String, String) {
    let list = fs::read_to_string(vector(&format!("{case}.servers"))).unwrap();
    let list = list.split_inclusive('\n').filter(|line| !line.starts_with('#')).collect();
    (list, fs::read_to_string(vector(&format!("{case}.tsv"))).unwrap())
}

fn look_up(list: &str, samples: &str) -> String {
    let keys: String =
        samples.lines().map(|line| format!("{}\n", line.split('\t').next().unwrap())).collect();
    stdout(ketama("lookup", file(list).path()).stdin(input(keys)))
}

#[test]
#[ignore = "large, in `make test-all`"]
fn every_recorded_client_is_found_and_no_recommendation_is_wrong() {
    let (mut cases, mut recommended) = (0, 0);
    for case in common::RECORDED_DIALECTS.into_iter().flat_map(vector_cases) {
        let (list, samples) = recorded(case.with_extension("").to_str().unwrap());
        let found = report(ketama("identify", file(&list).path()).arg(case.with_extension("tsv")));
        let directed = format!(
            "#ketama dialect={}\n{list}",
            found["candidates"][0]["dialect"].as_str().unwrap()
        );
        assert!(look_up(&directed, &samples) == samples, "{case:?}");
        if found["directive"].is_string() {
            let more: String = (0..5000).map(|key| format!("{key}\n")).collect();
            let (ours, theirs) =
                (look_up(&directed, &more), look_up(&fs::read_to_string(&case).unwrap(), &more));
            assert!(
                ours.lines().zip(theirs.lines()).filter(|(a, b)| a != b).count() < 15,
                "{case:?}"
            );
            recommended += 1;
        }
        cases += 1;
    }
    assert!(10 * recommended > 8 * cases, "{recommended} of {cases}");
}

#[test]
fn few_samples_get_no_recommendation() {
    let (list, samples) = recorded("dalli/weighted");
    let first = samples.split_inclusive('\n').next().unwrap();
    for few in
        [first.to_owned(), first.repeat(300), samples.split_inclusive('\n').take(5).collect()]
    {
        let (status, printed, found) = identify(&list, &few);
        assert!(
            status == 3 && printed.contains("Too few") && !printed.contains("#ketama"),
            "{printed}"
        );
        assert_eq!(found["directive"], Value::Null);
    }
}

#[test]
fn rivals_are_named_with_a_key_that_decides() {
    // At 25 servers, libketama gives each 40 digests and libmemcached 39.
    let pool: Vec<_> = equal_pool(25)
        .into_iter()
        .map(|(address, _)| (address.replace("11211", "11212"), 1))
        .collect();
    let [forty, fewer] = [40, 39].map(|digests| {
        naive::stable_points(
            &pool.iter().map(|server| (server.0.clone(), digests)).collect::<Vec<_>>(),
        )
    });
    let sample = |points: &naive::Points, key: &str| {
        format!(
            "{key}\t{}\n",
            pool[naive::owner("libketama", points, naive::hash(key.as_bytes()))].0
        )
    };
    let keys = (0..300)
        .map(|key| key.to_string())
        .filter(|key| sample(&forty, key) == sample(&fewer, key));
    let samples: String = keys.map(|key| sample(&fewer, &key)).collect();
    let (status, printed, found) = identify(&pool_text(&pool), &samples);
    assert!(
        status == 3 && printed.contains("libmemcached fits too") && !printed.contains("#ketama"),
        "{printed}"
    );

    let telling = found["candidates"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|rival| rival["telling_key"].as_str());
    let samples = telling.fold(samples, |samples, key| samples + &sample(&fewer, key));
    assert_eq!(
        identify(&pool_text(&pool), &samples).2["directive"],
        "#ketama dialect=libmemcached"
    );
}

#[test]
fn a_key_prefix_and_ignored_weights_are_found_together() {
    let (list, samples) = recorded("libmemcached-consistent/mixed-ports");
    let stored: String = samples.lines().map(|line| format!("memc.sess.key.{line}\n")).collect();
    let (status, printed, found) = identify(&list.replacen("\t1\n", "\t40\n", 1), &stored);
    assert!(status == 0 && printed.contains("does not hash \"memc.sess.key.\""), "{printed}");
    assert!(look_up(found["server_file"].as_str().unwrap(), &samples) == samples);
}

#[test]
fn address_spellings_are_found() {
    for (dialect, written, hashed, shown) in [
        ("libmemcached", "[fd00::N]:11212", "fd00::N:11212", "[fd00::N]:11212"),
        ("libmemcached", "fd00::N:11212", "[fd00::N]:11212", "[fd00::N]:11212"),
        ("libketama", "hostN", "hostN:11211", "hostN"),
        ("nginx", "hostN:11211", "hostN", "hostN:11211"),
        ("libketama", "localhost:N", "127.0.0.1:N", "localhost:N"),
        ("spymemcached", "[fd00::N]:1", "[fd00:0:0:0:0:0:0:N]:1", "[fd00::N]:1"),
        ("spymemcached", "hostN:11211", "hostN/10.0.0.N:11211", "hostN/10.0.0.N:11211"),
    ] {
        let numbered = |pattern: &str, number: u8| pattern.replace('N', &number.to_string());
        let list =
            |pattern| (1..=4).map(|number| numbered(pattern, number) + "\n").collect::<String>();
        let keys: String = (0..300).map(|key| format!("{key}\n")).collect();
        let seen = look_up(&format!("#ketama dialect={dialect}\n{}", list(hashed)), &keys);
        let spelt = |pattern| {
            (1..=4).fold(seen.clone(), |seen, n| {
                seen.replace(
                    &format!("\t{}\n", numbered(hashed, n)),
                    &format!("\t{}\n", numbered(pattern, n)),
                )
            })
        };
        let (status, printed, found) = identify(&list(written), &spelt(shown));
        assert!(status == 0 && printed.contains("name="), "{hashed}: {printed}");
        assert!(
            look_up(found["server_file"].as_str().unwrap(), &keys) == spelt(written),
            "{hashed}"
        );
    }
}

#[test]
fn when_nothing_fits_it_points_at_the_cause() {
    let (list, _) = recorded("nginx/equal");
    let samples = rows(vector("nginx/equal.tsv"));
    for (layout, cause) in [
        ("A\tK\n", "swapped"),
        ("\"K\"\t\"A\"\n", "quotation"),
        ("K\t7\tA\n", "two columns"),
        ("K\txA\n", "none of"),
        ("K!\tA\n", "Compare"),
    ] {
        let line = |row: &Vec<String>| layout.replace('A', &row[1]).replacen('K', &row[0], 1);
        let (status, printed, _) = identify(&list, &samples.iter().map(line).collect::<String>());
        assert!(
            status == 3 && printed.contains(cause) && printed.contains("mcrouter"),
            "{printed}"
        );
        assert!(!printed.contains("#ketama"));
    }
    let list = file(list);
    assert!(
        failure(ketama("identify", &list).arg("-").stdin(input("a\tb\nno tab\n")))
            .contains("line 2")
    );
    assert!(failure(ketama("identify", &list).arg("-").stdin(input(""))).contains("no samples"));
    let unreadable = file("a:1 600 rack1\nb:1 300 rack2\n");
    assert!(
        failure(ketama("identify", &unreadable).arg("-").stdin(input("k\tc:1\n")))
            .contains("rack1")
    );
}

#[test]
#[ignore = "large, in `make test-all`"]
fn a_thousand_servers_fit_in_little_memory_and_what_is_left_out_is_said() {
    let (list, mut limited) = (file(pool_text(&equal_pool(1000))), within(26_000));
    limited.arg("identify");
    let found = report(limited.arg(list.path()).arg("-").stdin(input("key\t10.0.0.1:11211\n")));
    assert_eq!(found["left_out"], json!([]));

    let (list, samples) = recorded("libketama/weighted-1000");
    let (_, printed, _) = identify(&list, &samples);
    assert!(
        printed.contains("could not use this list: nginx") && printed.contains("16777216 points"),
        "{printed}"
    );
}
