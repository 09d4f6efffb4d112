//! The Java binding: its JUnit tests, and spymemcached on real servers beside PHP.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::extension::php_with_memcached;
use crate::common::installed::{class_path, java_with};
use crate::common::story::{Site, eventually};
use crate::common::{output, project, stdout, text};

#[test]
fn junit() {
    let (classes, source) =
        (tempfile::tempdir().unwrap(), project("java/src/test/java/ketama/RingTest.java"));
    let mut java = java_with(&source, classes.path());
    let report = stdout(
        java.args(["org.junit.runner.JUnitCore", "ketama.RingTest"]).current_dir(project("java")),
    );
    let tests = fs::read_to_string(source).unwrap().matches("@Test").count();
    assert!(report.contains(&format!("OK ({tests} tests)")), "{report}");
    let version = format!("<version>{}</version>", env!("CARGO_PKG_VERSION"));
    assert!(fs::read_to_string(project("java/pom.xml")).unwrap().contains(&version));
}

#[test]
fn a_library_that_will_not_do_says_what_to_install() {
    let site = Site::new();
    site.write("Main.java", "class Main { public static void main(String[] none) { ketama.Ring.open(java.nio.file.Path.of(\"\")); } }");
    // As the original is, it is a libketama without our functions. It hides any that is installed.
    output(
        Command::new("cc")
            .args(["-shared", "-xc", "/dev/null", "-o"])
            .arg(site.path("libketama.so")),
    );
    let mut java = Command::new("java");
    java.args(["-Djna.library.path=.", "-cp", &class_path(), "Main.java"])
        .current_dir(site.path(""));
    let message = text(&java.output().unwrap().stderr);
    assert!(
        message.contains("KetamaException: install") && message.contains("libketama1"),
        "{message}"
    );
}

#[test]
fn java_reads_what_php_stored_while_the_pool_grows_shrinks_and_loses_a_server() {
    let (site, mut pool, keys) = (Site::new(), start_pool(4), numbered("key:", 1000));
    site.write("list", list_of(&pool[..3]));
    site.write("pool", site.ketama("plan list"));
    let store_from_php = || {
        let script = "Ketama\\attach($m = new Memcached, $argv[1]); foreach (range(0, 999) as $i) $m->set(\"key:$i\", \"key:$i\");";
        output(php_with_memcached().args(["-r", script]).arg(site.path("pool")));
    };
    store_from_php();
    let mut java = java_with(&project("tests/attached/Reader.java"), &site.path(""));
    java.arg("Reader").arg(site.path("pool")).stderr(File::create(site.path("log")).unwrap());
    let mut java = java.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut input, mut answers) =
        (java.stdin.take().unwrap(), BufReader::new(java.stdout.take().unwrap()).lines());
    let mut ask = |command: &str| {
        writeln!(input, "{command} {}", keys.join(" ")).unwrap();
        answers.next().unwrap_or_else(|| panic!("{}", site.read("log"))).unwrap()
    };
    let placed_on = |file: &str, address: &str| {
        let owned = keys.iter().zip(site.owners(file, &keys)).filter(|(_, owner)| owner == address);
        owned.map(|(key, _)| key.clone()).collect::<Vec<_>>()
    };
    assert_eq!(ask("misses"), "");

    site.plan_growth("pool", &pool[3].address, "grown");
    site.write("pool", site.read("grown"));
    eventually("the log asks for a new client", || {
        assert_eq!(ask("misses"), "");
        site.read("log").contains("a new client is needed")
    });
    ask("reconnect");
    assert_eq!(ask("misses"), placed_on("pool", &pool[3].address).join(" "));
    store_from_php();
    assert_eq!(ask("misses"), "");

    // The same client follows a file that needs no new node.
    site.write("pool", site.ketama(&format!("plan grown --remove {}", pool[0].address)));
    let drained = placed_on("grown", &pool[0].address).join(" ");
    eventually("the smaller pool is followed", || ask("misses") == drained);

    let (ring, orphans) = (site.ring("pool"), placed_on("pool", &pool[1].address));
    pool.remove(1).kill();
    eventually("the death is noticed", || ask("unavailable") == "1");
    ask("set");
    assert_eq!(ask("misses"), "");
    let held: Vec<_> =
        pool.iter().map(|server| (&*server.address, keys_on(&server.address))).collect();
    for key in &orphans {
        let second = ring.servers()[ring.replicas(key).nth(1).unwrap()].address();
        assert!(held.iter().any(|(address, keys)| *address == second && keys.contains(key)));
    }
    drop(input);
    assert!(java.wait().unwrap().success());
    assert_eq!(site.read("log").matches("Keeping the last good ring").count(), 1);
}

#[test]
fn a_holder_follows_a_file_that_adds_a_server_and_closes_its_old_client() {
    let (site, pool, keys) = (Site::new(), start_pool(4), numbered("key:", 300));
    site.write("pool", list_of(&pool[..3]));
    site.plan_growth("pool", &pool[3].address, "grown");
    let [before, after] = ["pool", "grown"].map(|name| site.ring(name).fingerprint().to_owned());
    let java = java_with(&project("tests/attached/Holder.java"), &site.path(""));
    let mut bounded = Command::new("timeout");
    bounded.args(["120", "java"]).args(java.get_args()).args(["Holder", "pool", "grown"]);
    let printed = stdout(bounded.current_dir(site.path("")));
    assert!(
        printed.starts_with(&format!("0 {after} Optional.empty\n{before} this client has no node")),
        "{printed}"
    );
    for (key, owner) in keys.iter().zip(site.owners("pool", &keys)) {
        assert!(Connection::to(&owner).get(key).is_some());
    }
}
