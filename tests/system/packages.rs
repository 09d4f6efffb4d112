//! The portable build, its packages, and the crate as others depend on it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::c_suite::Platform;
use crate::common::installed::{PREFIX, compiler, plain_make};
use crate::common::{self, output, project, stdout, text};

// The original's answer for "test" is the first of these.
const POOL: &str = "127.0.0.1:11211\t600\n127.0.0.1:11212\t400\n";

/// Where `make deb rpm` leaves its work.
static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    for stale in ["deb", "rpm"] {
        let _ = fs::remove_dir_all(target.join(stale));
    }
    output(plain_make("deb").arg("rpm"));
    target.to_owned()
});

fn packages(kind: &str) -> Vec<PathBuf> {
    fs::read_dir(BUILT.join(kind)).unwrap().map(|entry| entry.unwrap().path()).collect()
}

pub fn assert_needs_only_glibc_2_17(binary: &Path) {
    let needs = stdout(Command::new("readelf").arg("--version-info").arg(binary));
    let versions = needs.split("Name: ").skip(1).map(|rest| rest.split(' ').next().unwrap());
    let minor = |version: &str| version.strip_prefix("GLIBC_2.")?.split('.').next()?.parse().ok();
    let minors: Vec<u32> = versions.map(|version| minor(version).expect(version)).collect();
    assert!(minors.iter().max().is_some_and(|&newest| newest <= 17), "{binary:?}: {needs}");
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn the_portable_build_needs_only_glibc_2_17_and_passes_the_c_tests() {
    let portable = BUILT.join("portable");
    assert_needs_only_glibc_2_17(&portable.join("ketama"));
    assert_needs_only_glibc_2_17(&portable.join("libketama.so.1"));
    assert!(fs::metadata(portable.join("libketama.so.1")).unwrap().len() <= 900 * 1024);
    Platform::native(&portable).passes_the_c_tests();
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn the_readmes_build_is_lean_and_passes_the_c_tests() {
    assert!(stdout(plain_make("example").arg("stage")).contains("user:1\t10.0.1."));
    let lib = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("stage/lib");
    assert!(fs::metadata(lib.join("libketama.so.1")).unwrap().len() <= 900 * 1024);
    Platform::native(&lib).passes_the_c_tests();
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn rpms_hold_the_portable_build_in_lib64() {
    let root = tempfile::tempdir().unwrap();
    for rpm in packages("rpm") {
        let unpack = r#"rpm2cpio "$0" | cpio -id --quiet"#;
        output(Command::new("sh").args(["-c", unpack]).arg(rpm).current_dir(&root));
    }
    assert_needs_only_glibc_2_17(&root.path().join("usr/bin/ketama"));
    assert_needs_only_glibc_2_17(&root.path().join("usr/lib64/libketama.so"));
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn lintian_finds_no_error() {
    output(Command::new("lintian").args(["--fail-on", "error"]).args(packages("deb")));
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn as_root_upgrading_php_ketama_leaves_a_disabled_module_off() {
    let scratch = tempfile::tempdir().unwrap();
    let mut run = Command::new("unshare");
    run.arg("--mount")
        .arg(project("packaging/php-ketama/check-upgrades"))
        .env_remove("LD_LIBRARY_PATH");
    assert_eq!(
        stdout(run.arg(BUILT.join("deb")).arg(scratch.path())),
        "install: on\nupgrade: on\nremove: off\nreinstall: on\ndisable: off\nupgrade: off\npurge: off\n"
    );
}

#[test]
fn composer_finds_the_extension_at_the_root() {
    let mut composer = Command::new("composer");
    composer.args(["show", "--self", "--no-interaction"]).env("COMPOSER_DISABLE_NETWORK", "1");
    assert!(stdout(composer.current_dir(project(""))).contains("php-ext"));
    let package: serde_json::Value =
        serde_json::from_slice(&fs::read(project("composer.json")).unwrap()).unwrap();
    assert!(project(package["php-ext"]["build-path"].as_str().unwrap()).join("config.m4").exists());
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn debian_packages_hold_a_working_product() {
    let directory = tempfile::tempdir().unwrap();
    let (debs, root) = (packages("deb"), directory.path().join("root"));
    let mut packages = Vec::new();
    for deb in debs {
        let field =
            |name| stdout(Command::new("dpkg-deb").arg("-f").arg(&deb).arg(name)).trim().to_owned();
        output(Command::new("dpkg").args(["--compare-versions", &field("Version"), "gt", "1.0-2"]));
        assert_eq!(field("Description").contains("for PHP 8."), field("Package") == "php-ketama");
        packages.push((field("Package"), field("Depends").contains("libketama1")));
        output(Command::new("dpkg-deb").arg("-x").arg(&deb).arg(&root));
    }
    packages.sort();
    let expected = [
        ("ketama", false),
        ("libketama-dev", true),
        ("libketama-java", true),
        ("libketama1", false),
        ("lua-ketama", true),
        ("php-ketama", true),
    ];
    assert_eq!(packages, expected.map(|(name, needs_library)| (name.to_owned(), needs_library)));

    let lib = root
        .join("usr/lib")
        .join(stdout(Command::new("dpkg-architecture").arg("-qDEB_HOST_MULTIARCH")).trim());
    assert_needs_only_glibc_2_17(&lib.join("libketama.so.1"));
    assert_needs_only_glibc_2_17(&root.join("usr/bin/ketama"));
    let bindings = [
        "usr/include/ketama_memcached.h",
        "usr/share/java/ketama.jar",
        "usr/share/lua/5.1/ketama/nginx.lua",
    ];
    assert!(
        bindings.iter().all(|part| root.join(part).exists())
            && lib.join("lua/5.3/ketama/core.so").exists()
    );
    let copyright = text(&fs::read(root.join("usr/share/doc/libketama1/copyright")).unwrap());
    assert!(copyright.contains("\nmd-5 v") && copyright.contains("md-5: LICENSE-MIT"));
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
#[ignore = "a package or a release build, in `make test-all`"]
fn a_dependent_crate_gets_neither_the_command_nor_our_soname() {
    // Under the target directory, so that its build is kept from run to run.
    let dependent = PREFIX.join("dependent");
    fs::create_dir_all(dependent.join("src")).unwrap();
    let manifest = format!(
        "[package]\nname = 'dependent'\nedition = '2024'\n[lib]\ncrate-type = ['cdylib']\n[workspace]\n\
         [dependencies]\nketama = {{ path = {:?} }}\n",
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

#[test]
fn the_jar_and_each_crate_carry_our_licence() {
    let listed = stdout(Command::new("jar").arg("-tf").arg(PREFIX.join("share/java/ketama.jar")));
    assert!(listed.contains("META-INF/LICENSE"));
    let read = |directory: &str| fs::read(project(directory).join("LICENSE")).unwrap();
    for directory in ["", "cli", "warm", "python"] {
        assert_eq!(read(directory), read(""));
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["package", "--list", "--allow-dirty", "--manifest-path"]);
        let files = stdout(cargo.arg(project(directory).join("Cargo.toml")));
        assert!(files.lines().any(|file| file == "LICENSE"), "{directory}");
    }
}

#[test]
fn every_manifest_has_the_same_version() {
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    for (path, before) in [
        ("Cargo.toml", "\nversion = \""),
        ("warm/Cargo.toml", "\nversion = \""),
        ("python/Cargo.toml", "\nversion = \""),
        ("java/pom.xml", "<artifactId>ketama</artifactId>\n  <version>"),
        ("php-ext/php_ketama.h", "PHP_KETAMA_VERSION \""),
        (&format!("lua/ketama-{VERSION}-1.rockspec"), "\nversion = \""),
        ("CHANGELOG.md", "\n## "),
    ] {
        let text = fs::read_to_string(project(path)).unwrap();
        assert!(text.split_once(before).unwrap().1.starts_with(VERSION), "{path}");
    }
}

#[test]
#[ignore = "a package or a release build, in `make test-all`"]
fn vendored_sources_build_offline_with_the_same_licences() {
    let (copy, empty_home) = (common::repository(), tempfile::tempdir().unwrap());
    let vendor = "cargo vendor --locked 2>/dev/null >>.cargo/config.toml";
    output(Command::new("sh").args(["-ec", vendor]).current_dir(&copy));
    let mut make = Command::new("make");
    make.args(["install", "DESTDIR=root", "PREFIX=/usr"]).current_dir(&copy);
    make.env("CARGO_HOME", empty_home.path()).env("CARGO_NET_OFFLINE", "true");
    // Unoptimised, which is soon built.
    make.env("RUSTFLAGS", "-C opt-level=0").env_remove("CARGO_TARGET_DIR").env_remove("MAKEFLAGS");
    output(&mut make);
    let licences =
        fs::read_to_string(copy.path().join("root/usr/share/doc/ketama/copyright")).unwrap();
    assert_eq!(licences, stdout(&mut Command::new(project("scripts/list-licences"))));
    assert!(
        licences.contains("The RustCrypto Project Developers") && licences.contains("END OF TERMS")
    );
}
