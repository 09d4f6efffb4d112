//! PHP's own session handlers, unmodified, while `ketama warm` changes their pool.

use std::collections::HashMap;
use std::process::Command;

use crate::common::cache::{Connection, keys_on, start_pool};
use crate::common::command::ketama;
use crate::common::extension::{fpm, fpm_request};
use crate::common::following::{Following, pause};
use crate::common::servers::Daemon;
use crate::common::story::{Site, eventually};
use crate::common::{project, stdout};

struct Handler {
    settings: &'static [&'static str],
    scheme: &'static str,
    import: &'static str,
    key_prefix: &'static str,
}

const PLAIN: Handler = Handler {
    settings: &["session.save_handler=memcached"],
    scheme: "",
    import: "php-session",
    key_prefix: "memc.sess.key.",
};
const WITH_REPLICA: Handler = Handler {
    settings: &["session.save_handler=memcached", "memcached.sess_number_of_replicas=1"],
    ..PLAIN
};
const PECL: Handler = Handler {
    settings: &["session.save_handler=memcache"],
    scheme: "tcp://",
    import: "php-memcache-session",
    key_prefix: "",
};

impl Handler {
    /// Writes the server file `name`, and returns PHP's arguments for those servers.
    fn on(&self, site: &Site, name: &str, servers: &[Daemon]) -> Vec<String> {
        let path: Vec<_> =
            servers.iter().map(|server| format!("{}{}", self.scheme, server.address)).collect();
        let mut settings: Vec<String> =
            self.settings.iter().map(|&setting| setting.into()).collect();
        settings.push(format!("session.save_path=\"{}\"", path.join(",")));
        site.write("php.ini", settings.join("\n"));
        site.ketama(&format!("import php.ini --from {} -o {name}", self.import));
        let modules = ["igbinary", "msgpack", "memcached", "memcache"]
            .map(|name| format!("extension={name}"));
        let all = modules.into_iter().chain(settings).map(|setting| format!("-d{setting}"));
        ["-n".to_owned()].into_iter().chain(all).collect()
    }
}

fn warm(site: &Site) -> Command {
    let mut command = ketama("warm", "old");
    command.arg("new").current_dir(site.path(""));
    command
}

fn visit(settings: &[String], action: &str, first: usize, count: usize) -> String {
    let mut php = Command::new("php");
    php.args(settings).arg(project("tests/attached/sessions.php"));
    stdout(php.args([action, &first.to_string(), &count.to_string()]))
}

#[test]
#[ignore = "large, in `make test-all`"]
fn a_clients_own_copies_survive_each_step() {
    for (handler, before, after) in
        [(PECL, 3, 4), (PECL, 4, 2), (WITH_REPLICA, 2, 3), (WITH_REPLICA, 4, 3)]
    {
        let (site, pool) = (Site::new(), start_pool(4));
        let [old, new] = [("old", before), ("new", after)]
            .map(|(name, count)| handler.on(&site, name, &pool[..count]));
        visit(&old, "login", 0, 400);
        let mut following = Following::start(&mut warm(&site));
        assert_eq!(visit(&old, "visit", 0, 400), "1".repeat(400));
        visit(&old, "logout", 0, 50);
        assert_eq!(visit(&new, "visit", 100, 300), "1".repeat(300));
        visit(&new, "logout", 100, 50);
        assert_eq!(following.interrupt()["client_copies"], 2);
        stdout(warm(&site).arg("--finish"));
        let sessions_on = |server: &Daemon| -> Vec<String> {
            keys_on(&server.address).into_iter().filter(|key| !key.contains("lock")).collect()
        };
        let held: Vec<_> = pool.iter().map(sessions_on).collect();
        assert_eq!(held.concat().len(), 2 * 300, "{} to {after}", handler.import);
        let expected = ["0", "1", "0"].map(|state| state.repeat(50)).concat() + &"1".repeat(250);
        assert_eq!(visit(&new, "read", 0, 400), expected);
        // The copies are where the client itself writes them.
        visit(&new, "login", 50, 50);
        visit(&new, "login", 150, 250);
        assert_eq!(pool.iter().map(sessions_on).collect::<Vec<_>>(), held);
    }
}

#[test]
fn a_session_lock_is_not_copied() {
    for (handler, lock) in [(PLAIN, "memc.sess.key.lock.#"), (PECL, "#.lock")] {
        let (site, pool) = (Site::new(), start_pool(3));
        let old = handler.on(&site, "old", &pool[..2]);
        handler.on(&site, "new", &pool[2..]);
        visit(&old, "login", 0, 100);
        for server in &pool[..2] {
            Connection::to(&server.address).set(&lock.replace('#', "held"), "1");
        }
        Following::start(&mut warm(&site)).interrupt();
        let copied = keys_on(&pool[2].address);
        assert!(
            copied.len() == 100 && !copied.iter().any(|key| key.contains("lock")),
            "{copied:?}"
        );
    }
}

/// Each request goes to either of two hosts, of which one has switched. A request waits only until
/// the last one's change can be seen on the other host, since how soon that is belongs in the benchmark.
#[test]
fn users_log_in_and_out_under_fpm_during_a_slow_switch() {
    for handler in [PLAIN, WITH_REPLICA, PECL] {
        let (site, pool, page) =
            (Site::new(), start_pool(4), project("tests/attached/sessions.php"));
        let hosts = [("old", 3), ("new", 4)].map(|(name, count)| {
            let directory = site.path(&format!("{name}-host"));
            std::fs::create_dir(&directory).unwrap();
            fpm(&directory, &handler.on(&site, name, &pool[..count]), "pm.max_children=2")
        });
        let ask = |host: usize, action: &str, user: usize, count: usize| {
            fpm_request(&hosts[host], &page, &format!("{action},{user},{count}"))
        };
        ask(0, "login", 0, 200);
        let mut following = Following::start(&mut warm(&site));
        let (mut is_in, mut random) = (vec![true; 200], fastrand::Rng::with_seed(3));
        let rings = ["old", "new"].map(|name| site.ring(name));
        let mut onlookers: Vec<_> =
            pool.iter().map(|server| Connection::to(&server.address)).collect();
        for turn in 0..600 {
            let (user, host) = (random.usize(..200), usize::from(random.usize(..600) < turn));
            let action = ["visit", "visit", "login", "logout"][random.usize(..4)];
            let state = |is_in: bool| u8::from(is_in).to_string();
            assert_eq!(ask(host, action, user, 1), state(is_in[user]), "{} {turn}", handler.import);
            is_in[user] = action == "login" || (action == "visit" && is_in[user]);
            let digest = <md5::Md5 as md5::Digest>::digest(format!("visitor-{user}"));
            let id: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
            let key = format!("{}{id}", handler.key_prefix);
            let owners = rings.each_ref().map(|ring| ring.servers()[ring.lookup(&id)].address());
            eventually(
                &format!(
                    "{key} is alike everywhere: {action} {turn} on {host}, {:?}",
                    handler.settings
                ),
                || {
                    let mut values = HashMap::new();
                    for (server, onlooker) in pool.iter().zip(&mut onlookers) {
                        // These reads race the copy. In the log, one that misses looks like one of the logouts,
                        // which would outdate the session. A probe shows that this connection is no client's.
                        onlooker.get("ketama-warm:probe:test:0");
                        values.extend(
                            onlooker.get(&key).map(|value| (server.address.as_str(), value)),
                        );
                    }
                    match action {
                        "logout" => values.is_empty(),
                        _ => owners.iter().all(|owner| {
                            values
                                .get(owner)
                                .is_some_and(|value| values.values().all(|other| other == value))
                        }),
                    }
                },
            );
        }
        let expected: String = is_in.iter().map(|&is_in| if is_in { '1' } else { '0' }).collect();
        assert_eq!(ask(1, "read", 0, 200), expected, "{:?}", handler.settings);
        // Only now may it finish. Towards the end, the old host asked for moved keys too seldom to be waited for.
        following.interrupt();
        drop(onlookers);
        Following::start(warm(&site).args(["--quiet-for", "1"])).wait_for_the_finish(|| {
            ask(1, "read", 0, 200);
            pause();
        });
        assert_eq!(ask(1, "read", 0, 200), expected, "{:?}", handler.settings);
    }
}
