//! The command at the limits of memory and of a file's size.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::common::command::{failure, file, ketama, within};
use crate::common::{equal_pool, pool_text};

fn count_lines(command: &mut Command, word: &str) -> usize {
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let count = lines.filter(|line| line.as_ref().unwrap().contains(word)).count();
    assert!(child.wait().unwrap().success());
    count
}

#[test]
#[ignore = "large, in `make test-all`"]
fn long_reports_are_streamed() {
    let pool = pool_text(&equal_pool(10_000));
    let (old, new) = (file(&pool), file(pool.replace(':', ":1")));
    let mut show = within(52_000);
    show.args(["show", "--json", "--points"]).arg(old.path());
    assert_eq!(count_lines(&mut show, "position"), 10_000 * 160);

    // Every address differs, so nearly every point of either ring ends a range.
    let mut diff = within(52_000);
    diff.args(["diff", "--json", "--ranges"]).args([old.path(), new.path()]);
    assert!((3_190_000..=3_200_001).contains(&count_lines(&mut diff, "first")));
}

#[test]
fn what_does_not_fit_in_memory_fails_with_a_message() {
    let list = file(pool_text(&equal_pool(10_000)));
    let said = failure(within(44_000).arg("plan").arg(list.path()));
    assert!(said.starts_with("ketama: ") && said.contains("memory"), "{said}");
}

#[test]
fn a_plain_pin_fits() {
    let list = file(pool_text(&equal_pool(10_000)));
    assert_eq!(count_lines(within(59_000).arg("pin").arg(list.path()), "\t40"), 10_000);
}

#[test]
fn too_many_samples_fail_with_a_message() {
    let list = file("a:1\nb:1\n");
    for count in [400_000, 3_000_000] {
        let samples = file((0..count).map(|key| format!("{key}\ta:1\n")).collect::<String>());
        let said = failure(within(44_000).arg("identify").args([list.path(), samples.path()]));
        assert!(said.contains("memory"), "{said}");
    }
}

#[test]
fn pin_blames_its_result_for_its_results_size() {
    let list = file(format!("a:1 1\n#{}\n", "x".repeat((16 << 20) - 8)));
    assert!(ketama("show", &list).output().unwrap().status.success());
    assert!(failure(&mut ketama("pin", &list)).contains("the result would be larger"));
}
