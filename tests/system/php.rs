//! The PHP extension: its build, its `.phpt` files, and a real php-fpm.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use crate::common::extension::{
    BUILD_DIRECTORY, MODULE, build, build_against_prefix, fpm, fpm_request, loading, php,
};
use crate::common::installed::PREFIX;
use crate::common::servers::other_version;
use crate::common::{equal_pool, naive, pool_text, project, stdout};

#[test]
fn phpt_files() {
    run_phpt_files(&MODULE, &BUILD_DIRECTORY);
}

crate::again_with!([php_8_0, php_newest, php_thread_safe] [
    super => it_builds_and_passes_the_phpt_files,
]);

fn it_builds_and_passes_the_phpt_files() {
    let version = other_version().unwrap();
    let directory = PREFIX.join(version.file_name().unwrap());
    let module = build_against_prefix(&directory);
    let about = stdout(php(&module).args(["-r", "echo PHP_BINARY, ' ', (int) PHP_ZTS;"]));
    let is_thread_safe = version.ends_with("php_thread_safe");
    assert_eq!(about, format!("{}/bin/php {}", version.display(), u8::from(is_thread_safe)));
    run_phpt_files(&module, &directory);
}

fn run_phpt_files(module: &Path, directory: &Path) {
    let mut run = php(module);
    run.arg(directory.join("run-tests.php")).args(["-q", "--no-color", "--show-diff"]);
    run.args(loading(module));
    let executable = stdout(php(module).args(["-r", "echo PHP_BINARY;"]));
    // The copy, since the runner leaves files beside the tests; the link leads it to the vectors.
    let _ = std::os::unix::fs::symlink(project("tests"), PREFIX.join("tests"));
    let report = stdout(run.env("TEST_PHP_EXECUTABLE", executable).arg(directory.join("tests")));
    let names =
        fs::read_dir(project("php-ext/tests")).unwrap().map(|entry| entry.unwrap().file_name());
    let count = names.filter(|name| name.to_string_lossy().ends_with(".phpt")).count();
    assert_eq!(report.matches("PASS ").count(), count, "{report}");
}

#[test]
#[ignore = "large, in `make test-all`"]
fn pkg_config_finds_the_library_without_a_prefix() {
    let directory = tempfile::tempdir().unwrap();
    let module = build(&directory.path().join("copy"), |configure| {
        configure.env("PKG_CONFIG_PATH", PREFIX.join("lib/pkgconfig"))
    });
    assert_eq!(
        stdout(php(&module).args(["-r", "echo phpversion('ketama');"])),
        env!("CARGO_PKG_VERSION")
    );
}

#[test]
fn arginfo_is_current() {
    let generated = stdout(&mut Command::new(project("scripts/generate-arginfo")));
    assert!(
        generated == fs::read_to_string(project("php-ext/ketama_arginfo.h")).unwrap(),
        "run `make headers`"
    );
}

const PAGE: &str = r#"<?php
$continuum = ketama_roll('pool');
echo implode(' ', array_map(fn ($key) => ketama_get_server($key, $continuum)['ip'], range(0, 49)));
"#;

#[test]
fn fpm_serves_while_the_list_is_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let file = |name: &str| directory.path().join(name);
    let pools = [equal_pool(3), equal_pool(4)];
    let pages = pools.each_ref().map(|pool| {
        let points = naive::libketama_points(pool);
        let owner =
            |key: u32| naive::owner("libketama", &points, naive::hash(key.to_string().as_bytes()));
        (0..50).map(|key| pool[owner(key)].0.as_str()).collect::<Vec<_>>().join(" ")
    });
    assert_ne!(pages[0], pages[1]);
    let replace = |which: usize| {
        // The trailing blank is a misreading, so each list has a warning; it leaves equal weights equal.
        fs::write(file("next"), pool_text(&pools[which]).replace('\n', " \n")).unwrap();
        fs::rename(file("next"), file("pool")).unwrap();
    };
    replace(0);
    fs::write(file("page.php"), PAGE).unwrap();

    let fpm = fpm(directory.path(), &loading(&MODULE), "pm.max_children=2");
    let request = || {
        let page = fpm_request(&fpm, &file("page.php"), "");
        pages
            .iter()
            .position(|known| *known == page)
            .unwrap_or_else(|| panic!("from neither list: {page}"))
    };

    for which in [0, 1, 0, 1, 1, 0] {
        replace(which);
        assert_eq!(request(), which);
    }
    let finished = AtomicBool::new(false);
    let answers: Vec<usize> = thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (0..).take_while(|_| !finished.load(Ordering::Relaxed)) {
                replace(turn % 2);
                thread::sleep(Duration::from_millis(1));
            }
        });
        let clients =
            [(); 3].map(|()| scope.spawn(|| (0..200).map(|_| request()).collect::<Vec<_>>()));
        let answers = clients.map(|client| client.join());
        finished.store(true, Ordering::Relaxed);
        answers.into_iter().flat_map(Result::unwrap).collect()
    });
    assert!(answers.contains(&0) && answers.contains(&1));
    // Two workers, two contents.
    let reports = fs::read_to_string(file("php.log")).unwrap().matches("pool: line 1:").count();
    assert!((2..=4).contains(&reports), "{reports}");
}

#[test]
fn a_file_behind_a_link_that_is_being_swapped_always_opens() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    // As Kubernetes updates a mounted file.
    let swap = |turn: u32| {
        fs::create_dir(path(&turn.to_string())).unwrap();
        fs::write(path(&format!("{turn}/pool")), "a:1 1\n").unwrap();
        std::os::unix::fs::symlink(turn.to_string(), path("next")).unwrap();
        fs::rename(path("next"), path("data")).unwrap();
        let _ = fs::remove_dir_all(path(&(turn - 1).to_string()));
        thread::sleep(Duration::from_micros(200));
    };
    swap(1);
    std::os::unix::fs::symlink("data/pool", path("pool")).unwrap();
    let mut turns = 2..;
    for confinement in ["", directory.path().to_str().unwrap()] {
        let mut roll = php(&MODULE);
        roll.args([
            "-d",
            &format!("open_basedir={confinement}"),
            "-r",
            "for ($i = 0; $i < 100000; $i++) ketama_roll($argv[1]);",
        ]);
        let mut rolling = roll.arg(path("pool")).spawn().unwrap();
        while rolling.try_wait().unwrap().is_none() {
            swap(turns.next().unwrap());
        }
        assert!(rolling.wait().unwrap().success());
    }
}
