//! The Python package: its wheel, its other ways in, pytest on the installed wheel, and its manual.

use std::fs;
use std::process::Command;

use crate::common::extension::MODULE;
use crate::common::installed::PREFIX;
use crate::common::servers::{free_address, memcached};
use crate::common::wheel::python;
use crate::common::{blocks, output, project, stdout, with_sample_files};

#[test]
fn pytest() {
    let servers = [(); 3].map(|()| memcached(free_address()));
    let mut run = python();
    run.args(["-m", "pytest", "-q", "-p", "no:cacheprovider", "--import-mode=importlib"])
        .arg(project("python/tests"));
    run.env("KETAMA_SERVERS", servers.each_ref().map(|server| server.address.as_str()).join(" "));
    let report = stdout(
        run.env("KETAMA_COMMAND", PREFIX.join("bin/ketama")).env("KETAMA_PHP_MODULE", &*MODULE),
    );
    assert!(report.contains(" passed") && !report.contains("skipped"), "{report}");
}

#[test]
fn one_wheel_serves_python_3_9_on_old_hosts_and_its_stubs_are_true() {
    let describe = "import importlib.metadata as m, ketama._ketama as k; print(k.__file__, m.version('ketama-ring'), m.distribution('ketama-ring').read_text('WHEEL'))";
    let description = stdout(python().args(["-c", describe]));
    let words: Vec<&str> = description.split_whitespace().collect();
    assert!(
        words[1] == env!("CARGO_PKG_VERSION") && description.contains("cp39-abi3-manylinux2014"),
        "{description}"
    );
    assert!(!stdout(Command::new("readelf").args(["-d", words[0]])).contains("libketama"));
    let scratch = tempfile::tempdir().unwrap();
    output(python().args(["-m", "mypy.stubtest", "ketama"]).current_dir(&scratch));
}

#[test]
fn pip_installs_from_the_directory_and_from_git() {
    // A repository of the files as they are now, whether or not they are committed.
    let copy = tempfile::tempdir().unwrap();
    output(
        Command::new("cp")
            .arg("-rp")
            .args(
                ["Cargo.toml", "build.rs", "README.md", "src", "warm", "tests", "python"]
                    .map(project),
            )
            .arg(copy.path()),
    );
    let commit = "rm -rf python/target && git init -q && git add -A && git -c user.name=test -c user.email=test@example.org commit -qm copy";
    output(Command::new("sh").args(["-c", commit]).current_dir(&copy));
    for source in
        ["./python".to_owned(), format!("git+file://{}#subdirectory=python", copy.path().display())]
    {
        let site = tempfile::tempdir().unwrap();
        let mut pip = python();
        pip.args(["-m", "pip", "install", "-q", "--target"]).arg(site.path()).arg(source);
        output(pip.current_dir(&copy).env("CARGO_TARGET_DIR", PREFIX.join("pip")));
        let mut hash = Command::new("python3");
        hash.args(["-BSc", "import ketama; print(ketama.hashi('test'))"]).current_dir(&site);
        assert_eq!(stdout(&mut hash), "3446378249\n");
    }
}

#[test]
fn the_manuals_examples_run() {
    let (directory, examples) = (
        with_sample_files(),
        blocks(&fs::read_to_string(project("docs/python.md")).unwrap(), "python"),
    );
    assert!(!examples.is_empty());
    for source in examples {
        let printed = stdout(python().args(["-W", "error", "-c", &source]).current_dir(&directory));
        let promised: Vec<&str> =
            source.lines().filter_map(|line| line.strip_prefix("# > ")).collect();
        assert_eq!(printed.lines().collect::<Vec<_>>(), promised);
    }
}
