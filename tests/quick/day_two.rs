//! A planned file in an operator's hands: damage, fingerprints, and edits in place.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::process::Command;
use std::time::Duration;

use ketama::{Ring, ServerFile, Watch};
use md5::{Digest, Md5};

use crate::common::command::{failure, file, ketama, report};
use crate::common::{
    equal_pool, naive, output, pool_text, stdout, text, utf16, vector, vector_cases,
};

fn planned(current: &str, target: &str) -> String {
    let target = ServerFile::new("target", target);
    text(&ServerFile::new("current", current).plan(Some(&target), 1.0).unwrap().text)
}

fn small() -> String {
    planned(
        "#ketama dialect=twemproxy-modula hash_tag={}\n# rack\na:1 zone=x\nb:1 # old\n",
        "a:1 1\nb:1 1\nc:1 10\n",
    )
}

#[test]
fn a_file_that_is_cut_anywhere_is_refused() {
    let whole = small();
    for saved in [
        whole.clone().into_bytes(),
        format!("\u{feff}{}", whole.replace('\n', "\r\n")).into(),
        utf16(&whole),
    ] {
        let expected = Ring::parse(&saved).unwrap();
        assert!(expected.warnings().is_empty());
        let loading: Vec<Ring> =
            (0..saved.len()).filter_map(|end| Ring::parse(&saved[..end]).ok()).collect();
        // Only the last line end can be spared, or half a character of a comment.
        assert!(
            loading.len() <= 2 && loading.iter().all(|ring| ring.points().eq(expected.points())),
            "{loading:?}"
        );
    }
    let list = file(&whole);
    let watch = Watch::open(&list, Duration::ZERO).unwrap();
    fs::write(&list, &whole[..whole.find("c:1").unwrap()]).unwrap();
    assert!(
        watch.ring().servers().len() == 3
            && watch.error().unwrap().to_string().contains("cut short")
    );
    assert!(failure(ketama("plan", file(&whole).path()).arg(list.path())).contains("cut short"));
}

#[test]
fn an_altered_directive_is_refused_and_another_spelling_is_not() {
    let whole = small();
    for (old, new) in [
        ("fnv1a_64", "xxh3"),
        (" hash_tag={}", ""),
        ("buckets=2", "buckets=3"),
        ("=planned", "=planned key=uri"),
    ] {
        assert!(
            Ring::parse(whole.replace(old, new))
                .unwrap_err()
                .to_string()
                .contains("the directive is not"),
            "{new}"
        );
    }
    let respelt = whole.replace(
        "#ketama dialect=planned hash=fnv1a_64",
        "# mine\n# KETAMA hash=FNV1A_64 dialect=planned",
    ) + "# more\n";
    assert_eq!(
        Ring::parse(respelt).unwrap().fingerprint(),
        Ring::parse(whole).unwrap().fingerprint()
    );
}

#[test]
fn a_merge_conflict_is_called_one() {
    let base = planned(&pool_text(&equal_pool(3)), &pool_text(&equal_pool(3)));
    let [ours, theirs] = ["ours:1", "theirs:1"]
        .map(|new| planned(&base, &format!("{}{new} 100\n", pool_text(&equal_pool(3)))));
    let servers = |text: &str| {
        text.split_inclusive('\n').filter(|line| line.contains("\tpoints=")).collect::<String>()
    };
    let (mine, other) = (servers(&ours), servers(&theirs));
    let marked =
        ours.replace(&mine, &format!("<<<<<<< HEAD\n{mine}=======\n{other}>>>>>>> branch\n"));
    let kept = ours.replace(&mine, &format!("{mine}{other}"));
    for merged in [&marked, &kept] {
        assert!(Ring::parse(merged).unwrap_err().to_string().contains("merge conflict"));
    }
    let unsealed = Ring::parse(kept.replace("# ketama-state", "#")).unwrap();
    assert!(
        unsealed
            .warnings()
            .iter()
            .filter(|warning| warning.to_string().contains("merge conflict"))
            .count()
            == 3
    );
}

#[test]
fn a_dropped_servers_comment_does_not_become_state() {
    let left = planned("#ketama dialect=stable\na:1\nb:1 # ketama-state: replicas=3\n", "a:1\n");
    let again = ServerFile::new("", &*left).plan(None, 1.0).unwrap();
    assert!(left.contains("replicas=3") && again.replicas.is_none() && text(&again.text) == left);
}

#[test]
fn a_weight_is_known_in_full() {
    let wide = planned("a:1 1\nb:1 1 # mine\n", "a:1 4294967396\nb:1 8589934592\n");
    assert!(Ring::parse(&wide).unwrap().warnings().is_empty() && wide.contains("# mine"));
    assert_eq!(text(&ServerFile::new("", &*wide).plan(None, 1.0).unwrap().text), wide);
    for weight in ["100", "8589934692"] {
        assert_eq!(Ring::parse(wide.replace("4294967396", weight)).unwrap().warnings().len(), 1);
    }
}

#[test]
fn the_fingerprint_is_as_the_manual_defines_it() {
    let pool = equal_pool(30);
    let points = naive::libketama_points(&pool);
    let mut lines = "up planned hash=md5\n".to_owned();
    for (index, &(position, server)) in points.iter().enumerate() {
        if points[(index + 1) % points.len()].1 != server {
            lines += &format!("{position}\t{}\t\n", pool[server].0);
        }
    }
    let expected: String =
        Md5::digest(lines)[..8].iter().map(|byte| format!("{byte:02x}")).collect();
    let list = file(pool_text(&pool));
    for command in ["check", "show"] {
        assert!(
            report(&mut ketama(command, &list))["fingerprint"] == expected
                && stdout(&mut ketama(command, &list)).contains(&expected)
        );
    }
}

#[test]
fn rings_share_a_fingerprint_when_they_answer_alike() {
    let of = |text: &str| Ring::parse(text).unwrap().fingerprint().to_owned();
    let large = pool_text(&equal_pool(1500));
    let recorded = ["libketama", "nginx", "gomemcache", "python-memcached", "pecl-memcache"]
        .into_iter()
        .flat_map(vector_cases);
    for current in recorded.map(|case| fs::read_to_string(case).unwrap()).chain([large]) {
        let adopted = text(&ServerFile::new("", &*current).plan(None, 0.0).unwrap().text);
        assert_eq!(of(&current), of(&adopted), "{current:.200}");
    }
    let stable = |rest: &str| format!("#ketama dialect=stable{rest}");
    let plain = "a:1 7\nb:1 7\nc:1 7\n";
    assert_eq!(of(plain), of(&stable("\n# mine\nc:1,40\nb:1 40\na:1 40\nidle:1 0")));
    let others = [
        " hash=xxh3\na:1\nb:1\nc:1",
        " key=uri\na:1\nb:1\nc:1",
        "\na:1\nb:1\nc:1 zone=x",
        "\na:1\nb:1\nd:1 name=c:1",
    ];
    for (other, status) in
        others.map(|rest| (stable(rest), 3)).into_iter().chain([(stable("\na:1\nb:1\nc:1"), 0)])
    {
        let run =
            ketama("diff", file(plain).path()).arg(file(&other).path()).arg("--exit-code").output();
        assert_eq!(run.unwrap().status.code(), Some(status), "{other}");
    }
}

fn servers_in(path: impl AsRef<std::path::Path>) -> String {
    let ring = Ring::parse(fs::read(path).unwrap()).unwrap();
    let line = |server: &ketama::Server| {
        format!("{} {} {}|", server.address(), server.weight(), server.zone().unwrap_or("-"))
    };
    ring.servers().iter().map(line).collect()
}

#[test]
fn servers_are_added_changed_and_removed_in_place() {
    let list = file("#ketama dialect=stable\na:1 5 zone=x\nb:1 5\nc:1 5\n");
    let edit = |options: &[&str]| {
        let mut plan = ketama("plan", &list);
        plan.args(options).arg("-o").arg(list.path());
        plan
    };
    for _ in 0..2 {
        assert_eq!(stdout(&mut edit(&["--add", "d:1 zone=y # new", "--add", "b:1 zone=x"])), "");
    }
    output(&mut edit(&["--add", "a:1 9", "--remove", "c:1"]));
    let before = fs::read(&list).unwrap();
    assert!(servers_in(&list) == "a:1 9 x|b:1 5 x|d:1 5 y|" && text(&before).contains("# new"));
    let only_new = file("e:1\n");
    for (options, cause) in [
        (&["--remove", "c:1"][..], "not in the list"),
        (&["--add", "e:1"], "needs a weight"),
        (&["--add", "e:1 1\nf:1 1"], "unexpected"),
        (&["--add", "e:1 1 # x\nf:1 1"], "not one line"),
        (&["--add", "e:1 1 name=a:1"], "change its address"),
        (&["--add", "a:1 1", "--remove", "a:1"], "already added or removed"),
        (&[only_new.path().to_str().unwrap()], "drops 3 of the pool's 3 servers"),
    ] {
        let said = failure(&mut edit(options));
        assert!(said.contains(cause) && fs::read(&list).unwrap() == before, "{said}");
    }
    assert!(
        text(&output(ketama("plan", &list).arg(only_new.path())).stderr)
            .contains("warning: this plan drops 3")
    );
    output(&mut edit(&[only_new.path().to_str().unwrap(), "--force"]));
    assert_eq!(servers_in(&list), "e:1 1 -|");
}

/// Runs a script in a directory, with the command on the path.
pub fn shell(directory: &tempfile::TempDir, script: &str) -> Command {
    let bin = std::path::Path::new(env!("CARGO_BIN_EXE_ketama")).parent().unwrap();
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", script])
        .current_dir(directory)
        .env("PATH", format!("{}:{}", bin.display(), std::env::var("PATH").unwrap()));
    shell
}

#[test]
fn the_printed_command_takes_the_next_step() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("it's"), "a:1\nb:1\nc:1\n").unwrap();
    let (mut command, mut steps) =
        (r#"ketama plan "it's" --remove a:1 --max-move 12.5% -o "it's""#.to_owned(), 1);
    while let Some((_, next)) =
        text(&output(&mut shell(&directory, &command)).stderr).split_once("next step: ")
    {
        (command, steps) = (next.to_owned(), steps + 1);
    }
    assert_eq!(
        (steps, servers_in(directory.path().join("it's-3")).as_str()),
        (3, "b:1 1 -|c:1 1 -|")
    );
}

#[test]
fn a_file_is_replaced_through_its_link_with_its_mode_or_not_at_all() {
    let directory = tempfile::tempdir().unwrap();
    let (real, link) = (directory.path().join("real"), directory.path().join("link"));
    symlink("real", &link).unwrap();
    output(
        ketama("import", vector("import/twemproxy-defaults/nutcracker.yml")).arg("-o").arg(&link),
    );
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    // Only root can give a file away.
    let _ = std::os::unix::fs::chown(&real, Some(1), Some(2));
    let before = fs::metadata(&real).unwrap();
    output(ketama("pin", file(pool_text(&equal_pool(20))).path()).arg("-o").arg(&link));
    let (after, content) = (fs::metadata(&real).unwrap(), fs::read(&real).unwrap());
    assert!(link.is_symlink() && after.ino() != before.ino() && text(&content).contains("stable"));
    assert_eq!(
        (after.mode(), after.uid(), after.gid()),
        (before.mode(), before.uid(), before.gid())
    );

    // A limit on the size of files fails a write as a full disk does, or else kills the writer.
    assert!(
        failure(&mut shell(&directory, "trap '' XFSZ; ulimit -f 2; exec ketama plan link -o link"))
            .contains("left as it was")
    );
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 2);
    assert_eq!(
        shell(&directory, "ulimit -c 0; ulimit -f 2; exec ketama plan link -o link")
            .status()
            .unwrap()
            .code(),
        None
    );
    assert!(failure(&mut shell(&directory, "exec ketama plan link >>real")).contains("use -o"));
    assert!(
        failure(&mut shell(&directory, "exec ketama plan link -o ."))
            .contains("not a regular file")
    );
    assert!(fs::read(&real).unwrap() == content);
}

#[test]
fn live_git_shows_a_change_as_servers_with_the_manuals_lines() {
    let (directory, page) = (
        tempfile::tempdir().unwrap(),
        fs::read_to_string(crate::common::project("docs/plans.md")).unwrap(),
    );
    let lines = crate::common::blocks(&page, "sh")
        .into_iter()
        .find(|block| block.contains("textconv"))
        .unwrap();
    fs::write(directory.path().join("list"), pool_text(&equal_pool(200))).unwrap();
    let script = format!(
        "git init -q .\n{lines}ketama plan list -o pool.servers\ngit add .\nketama plan pool.servers --add a:1 --add b:1 -o pool.servers\ngit diff -U0\necho '<<<<<<< ours' >>pool.servers\ngit diff | tail -n 1"
    );
    let shown = stdout(&mut shell(&directory, &script));
    assert!(shown.ends_with("+<<<<<<< ours\n"), "{shown:.2000}");
    assert!(shown.len() < 1000 && shown.contains("+a:1 weight=100 share=0.50%\n"), "{shown:.2000}");
}
