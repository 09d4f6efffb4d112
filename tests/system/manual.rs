//! The manual's examples run, its transcripts are true, and its links lead somewhere.

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::extension::{MODULE, loading_with_memcached, php};
use crate::common::installed::{PREFIX, Program, java_with, with_lua};
use crate::common::servers::memcached;
use crate::common::{blocks, output, project, stdout, text, with_sample_files};

/// These run on one practice pool, in this order.
const GUIDES: [&str; 2] = ["docs/changing-a-pool.md", "docs/planning.md"];

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(project("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs
        .filter(|path| path.extension().unwrap() == "md")
        .chain(["README.md", "CHANGELOG.md", "CONTRIBUTING.md"].map(project));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// Runs a page's transcripts in one shell, and returns the number of commands.
fn replay(path: &Path, page: &str, directory: &Path) -> usize {
    let transcript = blocks(page, "console").concat();
    let commands = transcript.lines().filter_map(|line| line.strip_prefix("$ "));
    let echoed =
        |line: &str| format!("printf '$ %s\\n' '{}'\n{line}\n", line.replace('\'', r"'\''"));
    let script = format!("exec 2>&1\n{}", String::from_iter(commands.clone().map(echoed)));
    let search_path =
        format!("{}:{}", PREFIX.join("bin").display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("timeout");
    shell.args(["300", "sh", "-c", &script]).current_dir(directory).env_remove("LD_LIBRARY_PATH");
    shell.env("PATH", search_path);
    let printed = text(&shell.env("PHP_INI_SCAN_DIR", directory).output().unwrap().stdout);
    assert_eq!(printed, transcript, "{path:?}");
    commands.count()
}

#[test]
fn transcripts_are_true() {
    let pages =
        pages().into_iter().filter(|(path, _)| !GUIDES.iter().any(|guide| path.ends_with(guide)));
    let counts = pages.map(|(path, page)| replay(&path, &page, with_sample_files().path()));
    assert!(counts.sum::<usize>() > 10);
}

#[test]
fn the_guides_work_on_real_servers() {
    // The ports decide where the keys go, so they cannot be chosen afresh.
    let _servers = [21211, 21212, 21213, 21214].map(|port| {
        let address = format!("127.0.0.1:{port}");
        assert!(TcpStream::connect(&address).is_err(), "the guides need {address}");
        memcached(address)
    });
    let directory = tempfile::tempdir().unwrap();
    output(Command::new("cp").arg("-r").arg(project("examples/practice/.")).arg(directory.path()));
    let modules = loading_with_memcached(false)
        .into_iter()
        .filter_map(|flag| Some(format!("{}\n", flag.strip_prefix("-d")?)));
    fs::write(directory.path().join("modules.ini"), modules.collect::<String>()).unwrap();
    for path in GUIDES.map(project) {
        assert!(replay(&path, &fs::read_to_string(&path).unwrap(), directory.path()) > 6);
    }
}

#[test]
fn the_proxies_pages_quote_the_examples_whole() {
    for proxy in ["nginx", "haproxy", "memcached-proxy"] {
        let page = fs::read_to_string(project(&format!("docs/{proxy}.md"))).unwrap();
        for entry in fs::read_dir(project("examples").join(proxy)).unwrap() {
            assert!(page.contains(&fs::read_to_string(entry.unwrap().path()).unwrap()), "{proxy}");
        }
    }
}

#[test]
fn lua_and_java_examples_run() {
    let directory = with_sample_files();
    let first = |page: &str, language| {
        blocks(&fs::read_to_string(project(page)).unwrap(), language).remove(0)
    };
    let source = directory.path().join("Example.java");
    fs::write(&source, first("docs/java.md", "java")).unwrap();
    let (mut java, mut lua) = (java_with(&source, directory.path()), Command::new("lua5.4"));
    with_lua(lua.args(["-e", &first("docs/lua.md", "lua")]), &PREFIX, "5.4");
    for program in [java.arg("Example"), &mut lua] {
        assert!(stdout(program.current_dir(&directory)).starts_with("10.0.1.2:11211\n"));
    }
}

#[test]
fn c_and_php_examples_run() {
    let directory = with_sample_files();
    let all =
        |language| pages().iter().flat_map(|(_, page)| blocks(page, language)).collect::<Vec<_>>();
    // The fragments would connect; tests/system/attach.rs runs their like.
    let (mut in_c, mut in_php) = (all("c"), all("php"));
    in_c.retain(|source| source.contains("int main"));
    in_php.retain(|source| source.starts_with("<?php"));
    assert!(!in_c.is_empty() && !in_php.is_empty());
    for source in in_c {
        let path = directory.path().join("example.c");
        fs::write(&path, source).unwrap();
        let program = Program::new(path.to_str().unwrap());
        assert!(stdout(program.under_valgrind().current_dir(&directory)).contains(":11211"));
    }
    for source in in_php {
        fs::write(directory.path().join("example.php"), source).unwrap();
        assert!(
            stdout(php(&MODULE).arg("example.php").current_dir(&directory)).starts_with("10.0.1.")
        );
    }
}

#[test]
fn the_pictures_are_current() {
    let directory = with_sample_files();
    for (picture, script) in [
        (
            "shares",
            r#"seq 5000 | awk '{ print "item:" $1 "\t" int(20000 / $1) }' | $0 show pool.servers --traffic - --svg"#,
        ),
        ("moves", "(cat pool.servers; echo 10.0.1.4:11211 900) | $0 diff pool.servers - --svg"),
    ] {
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).arg(PREFIX.join("bin/ketama")).current_dir(&directory);
        let kept = fs::read(project(&format!("docs/{picture}.svg"))).unwrap();
        assert!(output(&mut shell).stdout == kept, "{script}");
    }
}

/// As `man` shows it, with runs of blanks as one.
fn man(page: &str) -> String {
    let mut man = Command::new("man");
    man.args(["--warnings", "-M"]).arg(PREFIX.join("share/man")).arg(page);
    let shown = output(man.env("MANWIDTH", "80").env("LC_ALL", "C.UTF-8"));
    assert_eq!(text(&shown.stderr), "", "{page}");
    text(&shown.stdout).split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn each_man_page_has_examples_and_references() {
    for entry in fs::read_dir(PREFIX.join("share/man/man1")).unwrap() {
        let name = entry.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned();
        let page = man(&name);
        let (examples, see_also) =
            page.split_once(" EXAMPLES ").unwrap().1.split_once(" SEE ALSO ").unwrap();
        assert!(examples.contains(&format!("{} ", name.replace('-', " "))), "{name}");
        assert_eq!(page.contains(" JSON OUTPUT "), page.contains("[--json]"), "{name}");
        assert!(see_also.contains("ketama-servers(5)"), "{name}");
    }
    let synopsis = "[--max-move PERCENT] [--replicas N] [--traffic LOG] [--raw] ";
    assert!(man("ketama-plan").contains(synopsis));
    assert!(
        ["WHAT IS GUARANTEED", "RECOVERY", "server_dead", "A late client"]
            .iter()
            .all(|words| man("ketama-warm").contains(words))
    );
}

#[test]
fn the_file_page_has_the_manuals_code_and_headings() {
    let page = man("ketama-servers").to_lowercase();
    for source in ["docs/server-file.md", "docs/dialects.md"] {
        let source = fs::read_to_string(project(source)).unwrap();
        let prose: String = source.split("```").step_by(2).collect();
        let headings =
            prose.lines().filter_map(|line| Some(line.strip_prefix('#')?.split_once(' ')?.1));
        for words in prose.split('`').skip(1).step_by(2).chain(headings) {
            let words = words.replace('\n', " ").to_lowercase();
            assert!(page.replace("- ", "-").contains(&words.replace("- ", "-")), "{words}");
        }
    }
}

#[test]
fn links_lead_somewhere() {
    let anchor_of = |heading: &str| {
        let kept = heading
            .trim_start_matches('#')
            .trim()
            .chars()
            .filter(|&c| c.is_alphanumeric() || " -".contains(c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    for (path, page) in pages() {
        for link in page.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = fs::read_to_string(if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            })
            .unwrap_or_else(|_| panic!("{path:?}: {link}"));
            let mut headings = target.lines().filter(|line| line.starts_with('#'));
            assert!(
                anchor.is_empty() || headings.any(|heading| anchor_of(heading) == anchor),
                "{path:?}: {link}"
            );
        }
    }
}
