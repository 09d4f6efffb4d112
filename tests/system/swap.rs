//! What guards the swap: the comparison before it, and the warning of a second library.

use std::fs;
use std::process::{Command, Output};

use crate::common::installed::{PREFIX, make};
use crate::common::{input, output, project, text};

/// Has the original's name and functions, and one server for every key.
const FORK: &str = r#"#include <ketama.h>
#include <sys/ipc.h>
/* It fails if it is given the key under which running programs share the file's ring. */
int ketama_roll(ketama_continuum *ring, char *path) { *ring = 0; return ftok(path, 'R') >> 24 != 'R'; }
void ketama_smoke(ketama_continuum ring) { (void)ring; }
char *ketama_error(void) { return 0; }
mcs *ketama_get_server(char *key, ketama_continuum ring) {
    static mcs only = {0, "10.0.1.1:11211"};
    (void)key, (void)ring;
    return &only;
}"#;

fn compare(library: &std::path::Path, file: &std::path::Path) -> Output {
    let keys = tempfile::NamedTempFile::new().unwrap();
    fs::write(&keys, String::from_iter((0..1000).map(|key| format!("it's {key}\n")))).unwrap();
    let mut compare = Command::new(project("scripts/compare-libraries"));
    compare.arg(&*PREFIX).arg(library).arg(file).arg(keys.path());
    compare.output().unwrap()
}

fn build_fork(fork: &std::path::Path) {
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-I"]).arg(project("include")).args(["-xc", "-", "-o"]).arg(fork);
    output(cc.stdin(input(FORK)));
}

#[test]
fn install_stops_before_it_replaces_or_shadows_a_library_that_may_place_keys_otherwise() {
    let prefix = tempfile::tempdir().unwrap();
    let [ours, other, list] = ["lib", "other", "list"].map(|name| prefix.path().join(name));
    [&ours, &other].into_iter().for_each(|directory| fs::create_dir(directory).unwrap());
    fs::write(&list, format!("{}\n{}\n", ours.display(), other.display())).unwrap();
    let install = || {
        let mut command = make("install", prefix.path());
        command.env("LDCONFIG", format!("ldconfig -f {}", list.display()));
        command
    };
    let assert_refused = || {
        let refused = install().output().unwrap();
        assert!(text(&refused.stderr).contains("add REPLACE=yes") && !refused.status.success());
        assert!(!prefix.path().join("bin").exists());
    };
    build_fork(&other.join("libketama.so.1"));
    assert_refused();
    fs::rename(other.join("libketama.so.1"), ours.join("libketama.so.1")).unwrap();
    assert_refused();
    fs::write(ours.join("libketama.so.1"), "no library").unwrap();
    assert_refused();
    assert!(!make("uninstall", prefix.path()).output().unwrap().status.success());
    output(install().arg("REPLACE=yes"));
    output(&mut install());
}

#[test]
fn a_fork_with_another_placement_fails_the_comparison() {
    let directory = tempfile::tempdir().unwrap();
    let [source, fork] = ["fork.c", "fork.so"].map(|name| directory.path().join(name));
    fs::write(&source, FORK).unwrap();
    build_fork(&fork);
    let ring = ketama::Ring::open(project("examples/pool.servers")).unwrap();
    let moved = (0..1000).filter(|key| ring.lookup(format!("it's {key}")) != 0).count();
    let refused = compare(&fork, &project("examples/pool.servers"));
    assert!(
        !refused.status.success()
            && text(&refused.stderr).contains(&format!("{moved} of 1000 keys")),
        "{refused:?}"
    );
    let single = crate::common::command::file("10.0.1.1:11211 1\n");
    assert!(compare(&fork, single.path()).status.success());
    for no_original in [source, PREFIX.join("lib/libketama.so.1")] {
        assert!(!compare(&no_original, single.path()).status.success());
    }
}

#[test]
fn install_says_which_library_shadows_which() {
    let directory = tempfile::tempdir().unwrap();
    let (ours, other, list) =
        (PREFIX.join("lib"), directory.path().to_owned(), directory.path().join("list"));
    fs::copy(ours.join("libketama.so.1"), other.join("libketama.so.1")).unwrap();
    for (order, words) in [([&ours, &other], "shadows"), ([&other, &ours], "is shadowed by")] {
        fs::write(&list, format!("{}\n{}\n", order[0].display(), order[1].display())).unwrap();
        let mut report = Command::new(project("scripts/report-shadows"));
        report.arg(&ours).env("LDCONFIG", format!("ldconfig -f {}", list.display()));
        assert!(
            text(&output(&mut report).stderr)
                .contains(&format!("{words} {}/libketama.so.1", other.display()))
        );
    }
}
