//! The Debian packages, unpacked but not installed, and the crate as others depend on it.

mod common;

use std::fs;
use std::process::Command;

use common::installed::{PREFIX, compiler};
use common::{output, project, stdout};

const VERSION: &str = env!("CARGO_PKG_VERSION");
// The original's answer for "test" is the first of these.
const POOL: &str = "127.0.0.1:11211\t600\n127.0.0.1:11212\t400\n";

#[test]
fn debian_packages_hold_a_working_product() {
    let directory = tempfile::tempdir().unwrap();
    let (debs, root) = (directory.path().join("debs"), directory.path().join("root"));
    output(
        Command::new(project("scripts/build-debs")).arg(VERSION).arg(&debs).env_remove("MAKEFLAGS"),
    );
    let mut packages = Vec::new();
    for deb in fs::read_dir(debs).unwrap().map(|entry| entry.unwrap().path()) {
        let field =
            |name| stdout(Command::new("dpkg-deb").arg("-f").arg(&deb).arg(name)).trim().to_owned();
        output(Command::new("dpkg").args(["--compare-versions", &field("Version"), "gt", "1.0-2"]));
        packages.push((field("Package"), field("Depends").contains("libketama1")));
        output(Command::new("dpkg-deb").arg("-x").arg(&deb).arg(&root));
    }
    packages.sort();
    let expected =
        [("ketama", false), ("libketama-dev", true), ("libketama1", false), ("php-ketama", true)];
    assert_eq!(packages, expected.map(|(name, needs_library)| (name.to_owned(), needs_library)));

    let lib = root
        .join("usr/lib")
        .join(stdout(Command::new("dpkg-architecture").arg("-qDEB_HOST_MULTIARCH")).trim());
    fs::write(root.join("pool"), POOL).unwrap();
    let mut compile = compiler(false);
    compile
        .arg(project("examples/lookup.c"))
        .args(["-o", "lookup", "-Iusr/include", "-lketama", "-L"])
        .arg(&lib);
    output(compile.current_dir(&root));
    let module = format!(
        "{}{}/ketama.so",
        root.display(),
        stdout(Command::new("php-config").arg("--extension-dir")).trim()
    );
    assert!(!stdout(Command::new("readelf").args(["-d", &module])).contains("PATH"));

    let mut php = common::extension::php(module.as_ref());
    php.args([
        "-r",
        r#"echo "test\t", ketama_get_server("test", ketama_roll("pool"))["ip"], "\n";"#,
    ]);
    let (mut c, mut command) =
        (Command::new(root.join("lookup")), Command::new(root.join("usr/bin/ketama")));
    for program in [c.args(["pool", "test"]), command.args(["lookup", "pool", "test"]), &mut php] {
        assert_eq!(
            stdout(program.current_dir(&root).env("LD_LIBRARY_PATH", &lib)),
            "test\t127.0.0.1:11211\n"
        );
    }
}

#[test]
fn a_dependent_crate_gets_neither_the_command_nor_our_soname() {
    // Under the target directory, so that its build is kept from run to run.
    let dependent = PREFIX.join("dependent");
    fs::create_dir_all(dependent.join("src")).unwrap();
    let manifest = format!(
        "[package]\nname = 'dependent'\nedition = '2024'\n[lib]\ncrate-type = ['cdylib']\n[workspace]\n\
         [dependencies]\nketama = {{ path = {:?}, default-features = false }}\n",
        project("")
    );
    let main = format!(
        "fn main() {{ let ring = ketama::Ring::parse({POOL:?}).unwrap(); print!(\"{{:?}}\", ring.lookup_many(&[\"test\"; 5])) }}"
    );
    for (path, content) in [
        ("Cargo.toml", manifest.as_str()),
        ("src/main.rs", &main),
        ("src/lib.rs", "pub use ketama;"),
    ] {
        fs::write(dependent.join(path), content).unwrap();
    }
    fs::copy(project("Cargo.lock"), dependent.join("Cargo.lock")).unwrap();
    let cargo = |verb: &str| {
        let mut cargo = Command::new(env!("CARGO"));
        stdout(
            cargo
                .args([verb, "--offline"])
                .current_dir(&dependent)
                .env("CARGO_TARGET_DIR", "target"),
        )
    };
    cargo("build");
    assert_eq!(cargo("run"), "[0, 0, 0, 0, 0]");
    let tree = cargo("tree");
    assert!(tree.contains("md-5") && !tree.contains("clap") && !tree.contains("serde"), "{tree}");
    let library = dependent.join("target/debug/libdependent.so");
    assert!(!stdout(Command::new("readelf").arg("-d").arg(library)).contains("libketama"));
}
