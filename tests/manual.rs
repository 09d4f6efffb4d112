//! The manual's examples run, its transcripts are true, and its links lead somewhere.

mod common;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use common::extension::{MODULE, php};
use common::installed::{PREFIX, Program};
use common::{blocks, output, project, stdout, text, with_sample_files};

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(project("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.filter(|path| path.extension().unwrap() == "md").chain([project("README.md")]);
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn transcripts_are_true() {
    let search_path =
        format!("{}:{}", PREFIX.join("bin").display(), std::env::var("PATH").unwrap());
    let mut commands = 0;
    for (path, page) in pages() {
        let directory = with_sample_files();
        for block in blocks(&page, "console") {
            let mut replayed = String::new();
            for line in block.lines().filter_map(|line| line.strip_prefix("$ ")) {
                let mut shell = Command::new("sh");
                shell
                    .args(["-c", &format!("exec 2>&1; {line}")])
                    .current_dir(&directory)
                    .env("PATH", &search_path);
                replayed += &format!("$ {line}\n{}", text(&shell.output().unwrap().stdout));
                commands += 1;
            }
            assert_eq!(replayed, block, "{path:?}");
        }
    }
    assert!(commands > 10);
}

#[test]
fn c_and_php_examples_run() {
    let directory = with_sample_files();
    let all =
        |language| pages().iter().flat_map(|(_, page)| blocks(page, language)).collect::<Vec<_>>();
    let (in_c, in_php) = (all("c"), all("php"));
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
    assert!(
        stdout(Command::new("make").arg("-C").arg(project("")).arg("example"))
            .contains("user:1\t10.0.1.")
    );
}

#[test]
fn the_picture_is_current() {
    let drawn = output(
        Command::new(PREFIX.join("bin/ketama"))
            .args(["show", "--svg"])
            .arg(project("examples/pool.servers")),
    );
    assert!(drawn.stdout == fs::read(project("docs/ring.svg")).unwrap());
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
