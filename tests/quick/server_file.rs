//! Reading server files, by kind of mess. `c_library.rs` runs the recorded cases.

use fastrand::Rng;
use ketama::{Dialect, ErrorKind, Ring, WarningKind};

use crate::common::{self, naive, random_pool};

fn servers(ring: &Ring) -> String {
    let servers =
        ring.servers().iter().map(|server| format!("{}={}", server.address(), server.weight()));
    servers.collect::<Vec<_>>().join(" ")
}

fn encode(text: &str, random: &mut Rng) -> Vec<u8> {
    let marked = format!("\u{feff}{text}");
    match random.u8(..4) {
        0 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        1 => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        2 => marked.into(),
        // With no mark, only a directive makes sure that the file is read as written.
        _ => [b"# \xfc\xff\0\n#  KETAMA Dialect=LibKetama\n", text.as_bytes()].concat(),
    }
}

#[test]
fn any_list_in_any_written_form_gives_the_clean_ring() {
    let mut random = Rng::with_seed(1);
    let long_comment = format!(" # {} 5", "ü note ".repeat(60));
    for _ in 0..2000 {
        let pool = random_pool(&mut random, 6, 1 << 60);
        let has_weights = random.bool() || pool.iter().any(|server| server.1 > 1);
        let mut pick = |choices: &[&str]| random.choice(choices).unwrap().to_string();
        let mut text = String::new();
        for (address, weight) in &pool {
            text += &pick(&[
                "",
                "",
                "\n",
                " \t\r\n",
                "  # old:1 5\r",
                ",\n",
                &format!("{long_comment}\n"),
            ]);
            text += &(pick(&["", " ", "\t", "\u{a0}", "\u{feff}"]) + address);
            if has_weights {
                text += &(pick(&["\t", " ", "   ", ",", ";", " , ", "; ", "\u{a0}", ":"])
                    + &weight.to_string());
            }
            text += &(pick(&["", " ", "\u{a0}", "#c", "\t# rack 2", &long_comment])
                + &pick(&["\n", "\r\n", "\r"]));
        }
        let text = if random.bool() { text.trim_end() } else { &text };
        let ring = Ring::parse(encode(text, &mut random))
            .unwrap_or_else(|error| panic!("{error}: {text:?}"));
        assert!(common::points(&ring) == naive::libketama_points(&pool), "{text:?}");
        assert!(
            ring.warnings()
                .iter()
                .all(|warning| matches!(warning.kind(), WarningKind::NoPoints(_)))
        );
    }
}

#[test]
fn files_that_load_without_a_word() {
    for (text, expected) in [
        ("a:1 +7\nb:1 007\r\n", "a:1=7 b:1=7"),
        ("a:1 70\r\r\nb:1 70\n\x1a", "a:1=70 b:1=70"),
        ("a:1,60,\n,,\nb:1;30;\n", "a:1=60 b:1=30"),
        ("Host;Weight;\r\n\"a:1\";\"5\"\r\nb:1;\"7\"\r\n", "a:1=5 b:1=7"),
        ("a#b 5\n", "a#b=5"),
        ("a:1, 60\nb:1; 30\n", "a:1=60 b:1=30"),
        ("a:1 60\n\u{feff}b:1 30\n", "a:1=60 b:1=30"),
        ("[::1]:11211:5\nb:1:7\n", "[::1]:11211=5 b:1=7"),
        (
            "fe80::1:2\n[::1]:11211\nb:1:tcp\n/run/mc.sock",
            "fe80::1:2=1 [::1]:11211=1 b:1:tcp=1 /run/mc.sock=1",
        ),
        ("twenty-four-bytes.lan:11 300", "twenty-four-bytes.lan:11=300"),
        ("#ketama dialect=stable # why\na:1\nb:1 name=c\n", "a:1=40 b:1=40"),
        ("#ketama dialect=stable\na:1 0\nb:1 9\n", "a:1=0 b:1=9"),
        (
            "a:1 9223372036854775807\nb:1 9223372036854775807\n",
            "a:1=9223372036854775807 b:1=9223372036854775807",
        ),
    ] {
        let ring = Ring::parse(text).unwrap_or_else(|error| panic!("{error}: {text:?}"));
        assert_eq!((servers(&ring).as_str(), ring.warnings()), (expected, &[][..]), "{text:?}");
    }
}

#[test]
fn files_that_load_with_a_warning() {
    let long_comment = format!("a:1 50\n#{}tail 42\n", "x".repeat(125));
    for (text, expected, line, message) in [
        ("a:1 600\nb:1 300 rack2\n", "a:1=600 b:1=30", 2, "\"300 rack2\" is read as weight 30"),
        ("a:1 600 \r\n", "a:1=60", 1, "\"600 \" is read as weight 60"),
        ("a:1 2\nb:1 1,024\n", "a:1=2 b:1=1", 2, "write 1 and a newline"),
        ("a:1 600 name=b\n", "a:1=60", 1, "weight 60"),
        ("a:1\u{a0} 5\n", "a:1\u{a0}=5", 1, "server \"a:1\\xc2\\xa0\""),
        (&long_comment, "a:1=50 tail=42", 2, "server \"tail\" with weight 42"),
        ("a:1 5\n\0b:1 5\n", "a:1=5", 2, "is skipped"),
        ("a:1 5\n#ketama dialect=stable\n", "a:1=5", 2, "only a comment"),
        ("#ketama dialekt=stable\na:1\n", "a:1=1", 1, "only a comment"),
        ("#ketama: dialect=stable\na:1 1\n", "a:1=1", 1, "only a comment"),
        ("# dialect=stable\na:1 1\n", "a:1=1", 1, "only a comment"),
        ("#ketama dalli\na:1\n", "a:1=1", 1, "only a comment"),
        ("#ketama dialect dalli\na:1\n", "a:1=1", 1, "only a comment"),
        ("a:1 5\nb:1 7\nTotal 12\n", "a:1=5 b:1=7 Total=12", 3, "total row"),
        ("a:1 5\n//b:1 7\n", "a:1=5 //b:1=7", 2, "only # starts a comment"),
        ("a:1=5\n", "a:1=5=1", 1, "from its weight"),
        ("10.0.0.1 11211\n", "10.0.0.1=11211", 1, "looks like a port"),
        (
            "#ketama dialect=libketama\na:1\nb:1 name=a:1\n",
            "a:1=1 b:1=1",
            3,
            "also hashed as \"a:1\"",
        ),
        ("a:1\nb:1\na:1\n", "a:1=1 b:1=1 a:1=1", 3, "more than once"),
    ] {
        let ring = Ring::parse(text).unwrap_or_else(|error| panic!("{error}: {text:?}"));
        let [warning] = ring.warnings() else { panic!("{text:?}: {:?}", ring.warnings()) };
        assert_eq!(
            (servers(&ring).as_str(), warning.line(), ring.dialect()),
            (expected, Some(line), Dialect::LIBKETAMA)
        );
        assert!(warning.to_string().contains(message), "{warning}");
    }
}

#[test]
fn errors_name_the_line_and_the_cause() {
    let heavy = "a:1 9223372036854775807\n".repeat(3);
    for (text, line, message) in [
        (&b"\xef\xbb\xbfa:1 2 GB\n"[..], 1, "unexpected \"GB\""),
        (b"a:1,2G\n", 1, "has a unit"),
        (b"a:1,1.5\n", 1, "is a fraction"),
        (b"a:1;1,024\n", 1, "thousands separator"),
        (b"a:1:-5\n", 1, "is negative"),
        (b"a:1,,5\n", 1, "not a number"),
        (b"\"a:1,5\n", 1, "quotation mark"),
        (b"[pool]\na:1\n", 1, "unexpected \"[pool]\""),
        (b"Memcached\na:1\nb:1\n", 1, "unexpected \"Memcached\""),
        (b"10.0.0.1:1,10.0.0.2:1\n", 1, "one server a line"),
        (b"a,11211,600\n", 1, "one address and one weight"),
        (b",5\n", 1, "it is empty"),
        (b"Servers\r\na:1\t5\r\n", 1, "start a title with #"),
        (b"Host\na:1\nb:1\n", 1, "unexpected \"Host\""),
        (b"address;colour\na:1;5\n", 1, "title"),
        (b"a:1\rb\xfc:1\r", 2, "UTF-8"),
        (b"a\0:\x001\0 \x005\0\n\0", 1, "UTF-16"),
        (b"\xff\xfe\0\0a\0\0\0", 1, "UTF-8"),
        (b"a:1 5 name=b\n", 1, "needs a directive"),
        (heavy.as_bytes(), 3, "total weight"),
        (b"#ketama dialect=nope\n", 1, "libketama, stable, planned"),
        (b"#ketama dialect = stable\na:1 5\n", 1, "bad directive"),
        (b"#ketama hash=md5\na:1 5\n", 1, "bad directive"),
        (b"#ketama dialect=stable\n#ketama dialect=nginx\n", 2, "bad directive"),
        (b"#ketama dialect=twemproxy colour=red\n", 1, "colour"),
        (b"#ketama dialect=twemproxy hash=sha1\n", 1, "fnv1a_64, md5"),
        (b"#ketama dialect=pecl-memcache hash=md5\n", 1, "pecl-memcache's: crc32a, fnv1a_32"),
        (b"#ketama dialect=haproxy\na:1 1 id=0\n", 2, "from 1 to"),
        (b"#ketama dialect=haproxy\na:1 id=7\nb:1 id=7\n", 3, "two servers"),
        (b"#ketama dialect=haproxy\na:1 id=7 id=8\n", 2, "unexpected"),
        (b"#ketama dialect=nginx\na:1 id=7\n", 2, "nginx has no id="),
        (b"#ketama dialect=haproxy-addr-port\na:1\n", 2, "IP:PORT"),
        (b"#ketama dialect=python-memcached\na:1 16777217\n", 2, "16777216"),
        (b"#ketama dialect=twemproxy hash_tag={\n", 1, "hash_tag=XY"),
        (b"#ketama dialect=nginx hash=md5\n", 1, "nginx has no hash="),
        (b"#ketama dialect=stable hash_tag={}\n", 1, "stable has no hash_tag="),
        (b"#ketama dialect=haproxy\na:1 1 name=b\n", 2, "haproxy has no name="),
        (b"#ketama dialect=haproxy\na:1 257\n", 2, "256"),
        (b"#ketama dialect=planned buckets=0\n", 1, "buckets=0"),
        (b"#ketama dialect=dalli buckets=4\n", 1, "dalli has no buckets="),
        (b"#ketama dialect=nginx\na:1 0\n", 2, "weight \"0\""),
        (b"#ketama dialect=twemproxy\na:11211 1\na 1\n", 3, "label \"a\""),
    ] {
        let error = Ring::parse(text).expect_err(&text.escape_ascii().to_string());
        assert_eq!(error.line(), Some(line), "{error}");
        assert!(error.to_string().contains(message), "{error}");
    }
    assert!(matches!(
        Ring::parse("#ketama dialect=stable\na:1 0\n").unwrap_err().kind(),
        ErrorKind::NoPoints
    ));
}

#[test]
fn a_directive_counts_after_a_comment_that_the_original_takes_for_a_server() {
    let ring =
        Ring::parse(format!("#{} resized 2024\n#ketama dialect=stable\na:1 40\n", "x".repeat(125)))
            .unwrap();
    assert_eq!((servers(&ring).as_str(), ring.dialect()), ("a:1=40", Dialect::STABLE));
}

#[test]
fn quoted_text_is_short_and_inert() {
    let message =
        Ring::parse(format!("a:1 \x1b[2J%n\u{202e}{}\n", "é".repeat(500))).unwrap_err().to_string();
    assert!(message.contains(r"\x1b[2J\x25n\xe2\x80\xae") && message.len() < 160, "{message}");
}

#[test]
#[ignore = "large, in `make test-all`"]
fn the_limits_themselves_are_allowed() {
    // One address, which is the worst case for duplicate detection and for the sort.
    let ring = Ring::parse("a:1 1\n".repeat(100_000)).unwrap();
    assert_eq!((ring.warnings().len(), ring.lookup("key")), (99_999, 0));
    assert_eq!(
        Ring::parse("#ketama dialect=stable\na:1 4194304\n").unwrap().points().len(),
        1 << 24
    );
    assert_eq!(Ring::parse("x".repeat(1024)).unwrap().servers()[0].address().len(), 1024);
    let padded = format!("a:1\n#{}", " ".repeat((16 << 20) - 5));
    assert!(Ring::parse(&padded).is_ok());
    assert!(matches!(Ring::parse(padded + " ").unwrap_err().kind(), ErrorKind::FileTooLarge));
}
