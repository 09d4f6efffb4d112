//! Other processors, C libraries and compilers. The oldest Rust that we support builds them all.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::c_suite::Platform;
use crate::common::installed::plain_make;
use crate::common::servers::other_version;
use crate::common::{self, blocks, output, project, stdout};
use crate::packages::assert_needs_only_glibc_2_17;

const ARM: &str = "aarch64-unknown-linux-gnu";
const QEMU: &[&str] = &["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"];

crate::again_with!(rust_1_89 [
    super => arm_packages_pass_the_c_tests,
    super => arm_has_a_wheel,
    super => arm_hashes_with_neon_as_the_reference_does,
    super => musl_gets_a_shared_library_that_passes_the_c_tests,
    super => the_manuals_cargo_install_works,
]);

fn target(path: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(path)
}

fn with_oldest_rust(command: &mut Command) -> &mut Command {
    let bin = other_version().unwrap().join("bin");
    let tools = stdout(&mut Command::new(project("scripts/python-tools")));
    let path = format!("{}:{}:{}", bin.display(), tools.trim(), std::env::var("PATH").unwrap());
    command.env("PATH", path).env("CARGO", bin.join("cargo")).env("RUSTC", bin.join("rustc"));
    command.env_remove("LD_LIBRARY_PATH").current_dir(project(""))
}

fn shell(script: &str, directory: &Path) -> String {
    stdout(Command::new("sh").args(["-ec", script]).current_dir(directory))
}

fn arm_packages_pass_the_c_tests() {
    let (root, [debs, rpms]) =
        (tempfile::tempdir().unwrap(), ["deb", "rpm"].map(|kind| target(&format!("{kind}-{ARM}"))));
    [&debs, &rpms].into_iter().for_each(|stale| drop(fs::remove_dir_all(stale)));
    output(with_oldest_rust(plain_make("deb").args(["rpm", &format!("TARGET={ARM}")])));
    assert_eq!(
        shell("for deb in *; do dpkg-deb -f $deb Architecture; done", &debs),
        "arm64\n".repeat(4)
    );
    assert_eq!(shell("rpm -qp --qf '%{ARCH}\n' *", &rpms), "aarch64\n".repeat(3));
    let unpack = format!(
        "for deb in {}/*; do dpkg-deb -x $deb .; done; for rpm in {}/libketama-[0-9]*; do rpm2cpio $rpm | cpio -id --quiet; done
         cmp usr/lib64/libketama.so.1 usr/lib/aarch64-linux-gnu/libketama.so.1",
        debs.display(),
        rpms.display()
    );
    shell(&unpack, root.path());
    let lib = root.path().join("usr/lib/aarch64-linux-gnu");
    assert_needs_only_glibc_2_17(&lib.join("libketama.so.1"));
    let left_out = &[
        ("out_of_memory", "qemu ignores limits on memory"),
        ("pure_lookups", "qemu has no seccomp"),
    ];
    Platform { lib, compiler: "aarch64-linux-gnu-gcc", emulator: QEMU, left_out }
        .passes_the_c_tests();

    // A plan has the same bytes on every platform.
    let plan =
        format!("plan {} --replicas 2 --max-move 5%", project("examples/pool.servers").display());
    let emulated = shell(&format!("{} usr/bin/ketama {plan}", QEMU.join(" ")), root.path());
    assert_eq!(emulated, common::command::run_in(root.path(), &plan));
}

fn arm_has_a_wheel() {
    let site = tempfile::tempdir().unwrap();
    let settings = [format!("TARGET={ARM}"), format!("WHEELS={}/wheels", site.path().display())];
    output(with_oldest_rust(plain_make("wheel").args(settings)));
    let header = shell(
        "python3 -m zipfile -e wheels/*abi3*aarch64.whl .; readelf -h ketama/*.so",
        site.path(),
    );
    assert!(header.contains("AArch64"), "{header}");
    assert_needs_only_glibc_2_17(&site.path().join("ketama/_ketama.abi3.so"));
}

fn arm_hashes_with_neon_as_the_reference_does() {
    let mut cargo = Command::new("cargo");
    cargo.args(["test", "--locked", "-p", "ketama", "--lib", "--target", ARM, "hash::"]);
    cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", "aarch64-linux-gnu-gcc");
    cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER", QEMU.join(" "));
    let report = stdout(with_oldest_rust(cargo.env("CARGO_TARGET_DIR", target("arm-tests"))));
    assert!(report.contains("test result: ok") && !report.contains(" 0 passed"), "{report}");
}

/// No flag here turns `crt-static` off, so this shows that `make` on Alpine needs none.
fn musl_gets_a_shared_library_that_passes_the_c_tests() {
    const MUSL: &str = "x86_64-unknown-linux-musl";
    let mut cargo = Command::new("cargo-zigbuild");
    cargo.args(["zigbuild", "--release", "--locked", "-p", "ketama", "--lib"]);
    // Neither Debian nor conda-forge has a standard library for musl.
    cargo.args(["-Zbuild-std", "--target", MUSL]).env("RUSTC_BOOTSTRAP", "1");
    output(with_oldest_rust(cargo.env("CARGO_TARGET_DIR", target("musl"))));
    let lib = target("musl").join(MUSL).join("release");
    shell("ln -sf libketama.so libketama.so.1", &lib);
    let left_out = &[("pure_lookups", "it counts calls through glibc's own malloc")];
    Platform { lib, compiler: "musl-gcc", emulator: &[], left_out }.passes_the_c_tests();
}

fn the_manuals_cargo_install_works() {
    let (copy, root) = (common::repository(), tempfile::tempdir().unwrap());
    let page = fs::read_to_string(project("docs/install.md")).unwrap();
    let line =
        blocks(&page, "sh").into_iter().find(|line| line.starts_with("cargo install")).unwrap();
    let line = line.trim().replace("URL", &format!("file://{}", copy.path().display()));
    let mut install = Command::new("sh");
    install.args(["-c", &format!("{line} --debug --root {}", root.path().display())]);
    install.env("CARGO_PROFILE_DEV_OPT_LEVEL", "0").env("CARGO_TARGET_DIR", target("installed"));
    output(with_oldest_rust(&mut install));
    let version = stdout(Command::new(root.path().join("bin/ketama")).arg("--version"));
    assert_eq!(version.trim(), concat!("ketama ", env!("CARGO_PKG_VERSION")));
}
