//! Lists and keys as people paste and save them.

use std::fs;

use ketama::Ring;

use crate::common::command::{failure, file, ketama};
use crate::common::{self, input, output, stdout, text, utf16, vector, vector_cases};

#[test]
fn each_spelling_gets_its_advice() {
    // An empty piece of advice stands for a list that loads without a word.
    let expected = [
        ("blank-list", "warning", "one server a line"),
        ("comma-list", "error", "one server a line, or give the list to `ketama import`"),
        ("csv-header", "", ""),
        ("csv-quoted", "", ""),
        ("dalli-url", "warning", "write \"one.example.com:11211 1\""),
        ("libmemcached-ipv6", "", ""),
        ("libmemcached-port-zero", "warning", "write \"one.example.com:11211 1\""),
        ("libmemcached-wide-weight", "warning", "write \"10.0.0.1:11211 1\""),
        ("name-without-directive", "warning", "name= is ignored"),
        ("nginx-pasted", "warning", "ketama import"),
        ("spymemcached-host", "warning", "name=one.example.com/IP:11211"),
        ("twemproxy-numeric-name", "warning", "write \"10.0.0.1:6379 1 name=1\""),
        (
            "twemproxy-pasted",
            "error",
            "`ketama import` reads those (here a line is an address, a weight and perhaps name=",
        ),
        ("twemproxy-quoted-tag", "", ""),
        ("twemproxy-shared-address", "", ""),
        ("twemproxy-socket-weight", "warning", "write \"/run/mc/a.sock 1\""),
    ];
    assert_eq!(expected.len(), vector_cases("spellings").len());
    for (case, outcome, advice) in expected {
        let (found, said) = match Ring::open(vector(&format!("spellings/{case}.servers"))) {
            Ok(ring) => ring
                .warnings()
                .first()
                .map_or(("", String::new()), |first| ("warning", first.to_string())),
            Err(error) => ("error", error.to_string()),
        };
        assert!(found == outcome && said.contains(advice), "{case}: {said}");
    }
    let open = |case: &str| Ring::open(vector(&format!("spellings/{case}.servers"))).unwrap();
    for case in ["csv-header", "csv-quoted"] {
        assert_eq!(
            open(case).servers(),
            Ring::new([("10.0.0.1:11211", 600), ("10.0.0.2:11211", 300)]).unwrap().servers()
        );
    }
    assert!(open("twemproxy-quoted-tag").dialect().to_string().ends_with(" hash_tag={}"));
}

#[test]
fn lists_in_memory_get_the_same_checks() {
    for (dialect, address, advice) in [
        ("libketama", "10.0.0.1:11211:3", "write \"10.0.0.1:11211 3\""),
        ("stable", "http://cache:8080/", "write \"cache:8080 "),
        ("gomemcache", "rediss://a:1/3", "write \"a:1 "),
        ("libketama", "tcp://user:secret@host:11211?weight=2", "write \"host:11211 2\""),
        ("libketama", "a:1,b:1", "one server a line"),
        ("libketama", "a|10.0.0.1|11211", "ketama import"),
        ("dalli", "/run/a.sock:3", "write \"/run/a.sock 3\""),
        ("nginx", "UNIX:/run/a.sock", "write \"/run/a.sock 1\""),
        ("xmemcached", "[fd00::1]:1", "name=[fd00:0:0:0:0:0:0:1]:1"),
        ("twemproxy", &"x".repeat(300), "cuts"),
    ] {
        let ring = Ring::with_dialect(dialect.parse().unwrap(), [(address, 1)]).unwrap();
        let [warning] = ring.warnings() else { panic!("{address}") };
        assert!(
            warning.to_string().contains(advice) && !warning.to_string().contains("secret"),
            "{warning}"
        );
    }
}

#[test]
fn twemproxys_lines_get_advice_that_works() {
    let ring = Ring::with_dialect("twemproxy".parse().unwrap(), [("10.0.0.1:11211:3", 1)]).unwrap();
    assert!(ring.warnings()[0].to_string().contains("write \"10.0.0.1:11211 3\""));
    assert!(
        Ring::parse("10.0.0.1:11211:3 cache1\n").unwrap_err().to_string().contains("ketama import")
    );
}

#[test]
fn plan_warns_of_both_its_files() {
    let (list, pasted) = (file("a:1 1\n"), "tcp://b:1?weight=2 1\n");
    let planned = stdout(&mut ketama("plan", &list)) + pasted;
    for (current, target) in [(&planned[..], "a:1 1\n"), ("a:1 1\n", pasted)] {
        let (current, target) = (file(current), file(target));
        let said = text(&output(ketama("plan", &current).arg(target.path())).stderr);
        assert!(said.contains("write \"b:1 2\"") && said.matches("line ").count() == 1, "{said}");
    }
}

#[test]
fn valid_pools_get_no_such_warning() {
    for case in common::RECORDED_DIALECTS.into_iter().flat_map(vector_cases) {
        let ring = Ring::open(&case).unwrap();
        assert!(
            ring.warnings().iter().all(|warning| warning.to_string().contains("too light")),
            "{case:?}"
        );
    }
    for address in ["a:1:tcp", "fe80::1:2", "/run/a.sock:0", "/10.0.0.1:11211", "a:0"] {
        assert_eq!(Ring::new([(address, 1)]).unwrap().warnings(), [], "{address}");
    }
}

#[test]
fn keys_and_samples_are_read_as_meant() {
    let (list, answers) = (
        vector("twemproxy/hash-tag.servers"),
        fs::read_to_string(vector("twemproxy/hash-tag.tsv")).unwrap(),
    );
    // Long enough that reads end inside characters, and pairs of UTF-16 units.
    let answers = (answers + &stdout(ketama("lookup", &list).arg("🦀".repeat(99)))).repeat(40);
    let keys: String =
        answers.lines().map(|line| format!("{}\n", line.split('\t').next().unwrap())).collect();
    let savings: [fn(&str) -> Vec<u8>; 5] = [
        |text| utf16(&text.replace('\n', "\r\n")),
        |text| utf16(text).chunks(2).flat_map(|pair| [pair[1], pair[0]]).collect(),
        |text| format!("\u{feff}{}", text.replacen('\n', "\n\u{feff}", 1)).into(),
        |text| text.replace('\n', "\r").into(),
        |text| text.trim_end().replace('\n', "\r").into(),
    ];
    for save in savings {
        let found = output(ketama("lookup", &list).stdin(input(save(&keys))));
        assert!(text(&found.stdout) == answers && found.stderr.is_empty());
        let found = stdout(ketama("identify", &list).arg("-").stdin(input(save(&answers))));
        assert!(found.ends_with("hash_tag={}\n"), "{found}");
    }
    assert!(failure(ketama("lookup", &list).stdin(input(&utf16(&keys)[2..]))).contains("UTF-16"));
    assert!(
        text(&output(ketama("lookup", &list).stdin(input("a\nb\rc\n"))).stderr)
            .contains("line 2: an empty line, a CR")
    );
}

#[test]
fn raw_keys_are_any_bytes() {
    let list = file("a:1 1\n");
    let found = output(
        ketama("lookup", &list).arg("--raw").stdin(input(b"\xff\xfek\r\n\xef\xbb\xbf\ra\0 ")),
    );
    assert_eq!(
        (&found.stdout[..], text(&found.stderr)),
        (&b"\xff\xfek\r\ta:1\n\xef\xbb\xbf\ra\0 \ta:1\n"[..], String::new())
    );
}

#[test]
fn a_key_that_names_a_file_is_warned_of() {
    let list = file("a:1 1\n");
    assert!(
        text(&output(ketama("lookup", &list).arg(list.path())).stderr)
            .contains("is taken as a key")
    );
}

#[test]
fn any_server_file_can_be_standard_input_but_only_one_thing_can() {
    let (path, samples) =
        (vector("libketama/weighted-8.servers"), vector("libketama/weighted-8.tsv"));
    let list = || fs::File::open(&path).unwrap();
    for (subcommand, more) in [
        ("check", None),
        ("show", None),
        ("pin", None),
        ("plan", Some(&path)),
        ("diff", Some(&path)),
        ("identify", Some(&samples)),
    ] {
        assert_eq!(
            stdout(ketama(subcommand, "-").args(more).stdin(list())),
            stdout(ketama(subcommand, &path).args(more))
        );
    }
    assert!(failure(ketama("lookup", "-").stdin(list())).contains("only one thing"));
    assert!(failure(ketama("diff", "-").arg("-").stdin(list())).contains("only one thing"));
}

#[test]
fn every_clients_spelling_of_an_address_has_one_endpoint() {
    for (address, expected) in [
        ("cache-1.example:11212", "cache-1.example:11212"),
        ("cache1", "cache1"),
        ("cache1/10.0.0.1:11211", "10.0.0.1:11211"),
        ("[::1]:80", "[::1]:80"),
        ("[fe80::1%eth0]", "fe80::1%eth0"),
        ("::1", "::1"),
        ("::1:11211", "[::1]:11211"),
        ("0:0:0:0:0:0:0:1:80", "[0:0:0:0:0:0:0:1]:80"),
        ("/run/a.sock", "/run/a.sock"),
        ("/run/a.sock:0", "/run/a.sock"),
        ("UNIX:/run/a.sock", "/run/a.sock"),
        ("unix:///run/a.sock:0", "/run/a.sock"),
    ] {
        assert_eq!(ketama::Server::new(address, 1).endpoint().unwrap().to_string(), expected);
    }
    for address in
        ["::1:80", "a:0", "a:65536", "a:+1", "a:1:2", "a,b", "tcp://a:1", "[a]:1", ":1", "unix://a"]
    {
        assert_eq!(ketama::Server::new(address, 1).endpoint(), None, "{address}");
    }
}
