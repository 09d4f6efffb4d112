//! What `make install` leaves, and that it can be linked, replaced and removed.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use crate::common::installed::{BUILT, PREFIX, Program, compiler, make};
use crate::common::{self, output, project, stdout, vector};

fn files_under(directory: &Path) -> Vec<String> {
    let found =
        stdout(Command::new("find").arg(directory).args(["!", "-type", "d", "-printf", "%P\n"]));
    found.lines().map(String::from).collect()
}

#[test]
fn the_shared_library_needs_only_libc_and_exports_only_its_headers() {
    let library = PREFIX.join("lib/libketama.so.1");
    let dynamic = stdout(Command::new("readelf").arg("-d").arg(&library));
    assert!(dynamic.contains("soname: [libketama.so.1]"));
    assert!(dynamic.contains("[libc.so"));
    for needed in dynamic.lines().filter(|line| line.contains("NEEDED")) {
        assert!(
            ["[libc.so", "[libm.so", "[libgcc_s.so", "[ld-linux"]
                .iter()
                .any(|name| needed.contains(name)),
            "{needed}"
        );
    }

    let symbols = stdout(
        Command::new("nm").args(["-D", "--defined-only", "--format=just-symbols"]).arg(&library),
    );
    let headers = ["ketama.h", "ketama_ring.h"]
        .map(|name| fs::read_to_string(PREFIX.join("include").join(name)).unwrap());
    let declarations = headers
        .iter()
        .flat_map(|header| header.lines())
        .filter(|line| line.starts_with(char::is_alphabetic));
    let names = declarations.filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next());
    let declared: BTreeSet<&str> = names.filter(|name| name.starts_with("ketama_")).collect();
    assert_eq!(symbols.lines().collect::<BTreeSet<_>>(), declared);
}

#[test]
fn install_and_uninstall_honour_destdir_and_libdir() {
    let root = tempfile::tempdir().unwrap();
    let run = |target| {
        let destdir = format!("DESTDIR={}", root.path().join("with space").display());
        output(make(target, Path::new("/opt/k")).arg(destdir).arg("LIBDIR=/opt/k/lib64"))
    };
    run("install");
    let prefix = root.path().join("with space/opt/k");
    let files = files_under(&prefix);
    for expected in [
        "bin/ketama",
        "include/ketama.h",
        "include/ketama_ring.h",
        "lib64/libketama.a",
        "lib64/libketama.so",
        "lib64/libketama.so.1",
        "share/bash-completion/completions/ketama",
        "share/doc/ketama/copyright",
        "share/ketama/ketama.stub.php",
        "share/man/man1/ketama-diff.1",
        "share/man/man1/ketama.1",
        "share/man/man5/ketama-servers.5",
    ] {
        assert!(files.iter().any(|file| file == expected), "{expected} is not in {files:?}");
    }
    let description = fs::read_to_string(prefix.join("lib64/pkgconfig/ketama.pc")).unwrap();
    assert!(description.starts_with("prefix=/opt/k\nlibdir=/opt/k/lib64\n"));
    run("uninstall");
    assert_eq!(files_under(root.path()), [""; 0]);
}

#[test]
fn a_relative_prefix_is_under_the_project() {
    let planned = stdout(make("uninstall", Path::new("some/where")).arg("-n"));
    assert!(
        planned.contains(&format!("\"{}\"/libketama.so.1", project("some/where/lib").display())),
        "{planned}"
    );
}

#[test]
fn installing_over_a_mapped_library_spares_its_process() {
    let (program, prefix) = (Program::new("c-tests/reinstall.c"), tempfile::tempdir().unwrap());
    output(&mut make("install", prefix.path()));
    let inode = || fs::metadata(prefix.path().join("lib/libketama.so.1")).unwrap().ino();
    let before = inode();
    let again = format!(
        "make -s -C '{}' install PREFIX='{}' BUILT='{}'",
        project("").display(),
        prefix.path().display(),
        BUILT.display()
    );
    output(
        program
            .command()
            .arg(again)
            .env("LD_LIBRARY_PATH", prefix.path().join("lib"))
            .env_remove("MAKEFLAGS"),
    );
    assert_ne!(inode(), before);
}

#[test]
fn pkg_config_links_statically() {
    let mut pkg_config = Command::new("pkg-config");
    pkg_config
        .args(["--static", "--cflags", "--libs", "ketama"])
        .env("PKG_CONFIG_PATH", PREFIX.join("lib/pkgconfig"));
    let directory = tempfile::tempdir().unwrap();
    let program = directory.path().join("lookup");
    let mut compile = compiler(false);
    compile.arg("-static").arg(project("examples/lookup.c")).arg("-o").arg(&program);
    output(compile.args(stdout(&mut pkg_config).split_whitespace()));
    let row = &common::rows(vector("libketama/weighted-8.tsv"))[0];
    let answer =
        stdout(Command::new(program).arg(vector("libketama/weighted-8.servers")).arg(&row[0]));
    assert_eq!(answer, format!("{}\t{}\n", row[0], row[1]));
}
