//! The Lua module by itself, in each Lua.

use std::path::Path;
use std::process::Command;

use crate::common::command::{ketama, report};
use crate::common::installed::{PREFIX, with_lua};
use crate::common::{output, project, stdout, vector};

fn assert_passes(lua: &mut Command) {
    let (directory, file) = (tempfile::tempdir().unwrap(), vector("libketama/weighted-8.servers"));
    lua.arg(project("lua/tests/pool.lua")).arg(&file).arg(file.with_extension("tsv"));
    let fingerprint = stdout(lua.current_dir(&directory));
    assert_eq!(report(&mut ketama("check", file))["fingerprint"], fingerprint.trim());
}

#[test]
fn each_lua_gets_the_originals_answers() {
    for (program, version) in [("luajit", "5.1"), ("lua5.3", "5.3")] {
        assert_passes(with_lua(&mut Command::new(program), &PREFIX, version));
    }
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["-q", "--error-exitcode=99"]);
    valgrind.arg(format!("--suppressions={}", project("tests/attached/valgrind.supp").display()));
    assert_passes(with_lua(valgrind.arg("lua5.4"), &PREFIX, "5.4"));
}

#[test]
fn the_rock_builds() {
    let directory = tempfile::tempdir().unwrap();
    let (copy, tree) = (directory.path().join("lua"), directory.path().join("tree"));
    output(Command::new("cp").arg("-r").arg(project("lua")).arg(&copy));
    let mut luarocks = Command::new("luarocks");
    luarocks.args(["--lua-version=5.4", "make", "--deps-mode=none", "--tree"]).arg(&tree);
    luarocks.arg(format!("ketama-{}-1.rockspec", env!("CARGO_PKG_VERSION")));
    output(luarocks.arg(format!("KETAMA_DIR={}", PREFIX.display())).current_dir(copy));
    assert_passes(
        with_lua(&mut Command::new("lua5.4"), &tree, "5.4")
            .env("LD_LIBRARY_PATH", PREFIX.join("lib")),
    );
    let modules =
        |root: &Path| std::fs::read_dir(root.join("share/lua/5.4/ketama")).unwrap().count();
    assert_eq!(modules(&tree), modules(&PREFIX));
}
