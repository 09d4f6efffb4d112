//! The Python package: its wheel, its other ways in, pytest on the installed wheel, and its manual.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::common::extension::MODULE;
use crate::common::installed::{PREFIX, plain_make};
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
fn the_stubs_are_true() {
    let scratch = tempfile::tempdir().unwrap();
    output(python().args(["-m", "mypy.stubtest", "ketama"]).current_dir(&scratch));
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn one_wheel_serves_python_3_9_on_old_hosts() {
    let site = tempfile::tempdir().unwrap();
    output(plain_make("wheel").arg(format!("WHEELS={}/wheels", site.path().display())));
    let wheel = fs::read_dir(site.path().join("wheels")).unwrap().next().unwrap().unwrap().path();
    let tags = concat!("-", env!("CARGO_PKG_VERSION"), "-cp39-abi3-manylinux");
    assert!(wheel.to_str().unwrap().contains(tags), "{wheel:?}");
    output(Command::new("python3").args(["-m", "zipfile", "-e"]).arg(&wheel).arg(site.path()));
    let module = site.path().join("ketama/_ketama.abi3.so");
    crate::packages::assert_needs_only_glibc_2_17(&module);
    assert!(!stdout(Command::new("readelf").arg("-d").arg(module)).contains("libketama"));
    let licences = fs::read_to_string(site.path().join("ketama/copyright")).unwrap();
    assert!(licences.contains("---- pyo3: LICENSE-MIT") && !licences.contains("clap"));
    assert_imports(site.path());
}

fn assert_imports(site: &Path) {
    let mut hash = Command::new("python3");
    hash.args(["-BSc", "import ketama; print(ketama.hashi('test'))"]).current_dir(site);
    assert_eq!(stdout(&mut hash), "3446378249\n");
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn pip_installs_from_the_directory_and_from_git() {
    let copy = crate::common::repository();
    for source in
        ["./python".to_owned(), format!("git+file://{}#subdirectory=python", copy.path().display())]
    {
        let site = tempfile::tempdir().unwrap();
        let mut pip = python();
        pip.args(["-m", "pip", "install", "-q", "--target"]).arg(site.path()).arg(source);
        pip.env("MATURIN_PEP517_ARGS", "--profile dev");
        output(pip.current_dir(&copy).env("CARGO_TARGET_DIR", PREFIX.join("pip")));
        assert_imports(site.path());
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
