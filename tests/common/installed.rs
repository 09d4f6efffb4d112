//! The library as `make install` lays it out, and C programs built against it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::{output, project};

pub const STRICT: [&str; 3] = ["-Wall", "-Wextra", "-Werror"];

/// `make`, with nothing of an enclosing one's.
pub fn plain_make(target: &str) -> Command {
    let mut make = Command::new("make");
    make.arg("-C").arg(project("")).arg(target);
    make.env_remove("MAKEFLAGS").env_remove("DESTDIR").env_remove("LIBDIR");
    make
}

/// What cargo has built for these tests, laid out for `make install`. `make test-all` has the release build.
pub static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).join("built");
    let command = Path::new(env!("CARGO_BIN_EXE_ketama"));
    std::fs::create_dir_all(&built).unwrap();
    for (name, source) in [
        ("ketama", "ketama"),
        ("libketama.so.1", "deps/libketama.so"),
        ("libketama.a", "deps/libketama.a"),
        ("built.stamp", "ketama"),
    ] {
        let _ = std::os::unix::fs::symlink(command.with_file_name(source), built.join(name));
    }
    let licences = output(&mut Command::new(project("scripts/list-licences"))).stdout;
    std::fs::write(built.join("copyright"), licences).unwrap();
    built
});

pub fn make(target: &str, prefix: &Path) -> Command {
    let mut make = plain_make(target);
    make.args([format!("PREFIX={}", prefix.display()), format!("BUILT={}", BUILT.display())]);
    make
}

pub static PREFIX: LazyLock<PathBuf> = LazyLock::new(|| {
    let prefix = Path::new(env!("CARGO_TARGET_TMPDIR")).join(env!("CARGO_CRATE_NAME"));
    let mut install = make("install-lua", &prefix);
    install.env("CFLAGS", format!("-O2 {}", STRICT.join(" ")));
    output(install.args(["install-java", "JAVAC_FLAGS=-Xlint:all -Werror"]));
    prefix
});

pub fn compiler(cpp: bool) -> Command {
    let target = env!("KETAMA_TARGET");
    let mut build = cc::Build::new();
    build.cpp(cpp).target(target).host(target).opt_level(1).debug(true).cargo_metadata(false);
    let mut compiler = build.get_compiler().to_command();
    compiler.args(STRICT);
    compiler
}

/// A C program, with an empty directory to run in.
pub struct Program {
    pub directory: TempDir,
}

impl Program {
    pub fn new(source: &str) -> Self {
        Self::linked(source, &PREFIX.join("lib/libketama.so.1"))
    }

    pub fn linked(source: &str, library: &Path) -> Self {
        Self::compiled(compiler(false), source, library)
    }

    pub fn compiled(mut compile: Command, source: &str, library: &Path) -> Self {
        let program = Self { directory: TempDir::new().unwrap() };
        compile
            .arg("-I")
            .arg(PREFIX.join("include"))
            .arg(project(source))
            .arg("-o")
            .arg(program.path());
        output(compile.arg("-Wl,--as-needed").arg(library).args(["-pthread", "-ldl"]));
        program
    }

    pub fn path(&self) -> PathBuf {
        self.directory.path().join("program")
    }

    pub fn command(&self) -> Command {
        self.prepared(Command::new(self.path()))
    }

    pub fn under_valgrind(&self) -> Command {
        let mut valgrind = Command::new("valgrind");
        valgrind
            .args(["-q", "--error-exitcode=99", "--leak-check=full", "--partial-loads-ok=no"])
            .arg(self.path());
        self.prepared(valgrind)
    }

    fn prepared(&self, mut command: Command) -> Command {
        command
            .current_dir(&self.directory)
            .env("LD_LIBRARY_PATH", PREFIX.join("lib"))
            .env_remove("KETAMA_QUIET");
        command
    }
}

/// Makes a program's Lua find the module under `prefix`, and the module find the library by itself.
pub fn with_lua<'a>(command: &'a mut Command, prefix: &Path, version: &str) -> &'a mut Command {
    let prefix = prefix.display();
    command.env("LUA_PATH", format!("{prefix}/share/lua/{version}/?.lua"));
    command
        .env("LUA_CPATH", format!("{prefix}/lib/lua/{version}/?.so"))
        .env_remove("LD_LIBRARY_PATH")
}

pub fn class_path() -> String {
    let jars = ["jna", "spymemcached", "junit4"].map(|name| format!(":/usr/share/java/{name}.jar"));
    format!("{}/share/java/ketama.jar{}", PREFIX.display(), jars.concat())
}

/// Compiles a source file into a directory, and returns a `java` that can run it.
pub fn java_with(source: &Path, classes: &Path) -> Command {
    let mut javac = Command::new("javac");
    javac.args(["-Xlint:all,-path", "-Werror", "-cp", &class_path(), "-d"]);
    output(javac.arg(classes).arg(source));
    let mut java = Command::new("java");
    java.arg(format!("-Djna.library.path={}", PREFIX.join("lib").display()));
    java.arg("-cp").arg(format!("{}:{}", class_path(), classes.display()));
    java.env_remove("LD_LIBRARY_PATH");
    java
}
