//! Lists of servers as source code writes them, and what each client makes of their shapes.

use crate::common::command::{failure, file, ketama};
use crate::common::{input, output, stdout, text};

fn import(list: &str, client: &str) -> std::process::Command {
    let mut command = ketama("import", "-");
    command.args(["--from", client]).stdin(input(list));
    command
}

fn servers(list: &str, client: &str) -> String {
    let imported = stdout(&mut import(list, client)).replace('\t', " ");
    imported
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'))
        .collect::<Vec<_>>()
        .join("|")
}

#[test]
fn each_language_writes_the_same_list() {
    for list in [
        "['a:1', 'b:2']",
        "(u'a:1', \"b:2\",)",
        "'a:1', 'b:2'",
        "\"a:1,b:2\"",
        "{\"a:1\", \"b:2\"}",
        "[`a:1`, /* 'c:3', */ `b:2`];",
        "%w[a:1 b:2].freeze",
        "%w(\n  a:1\n  b:2\n)",
        "array (\n  0 => 'a:1',\n  1 => 'b:2',\n)",
        "array('default' => array('a:1', 'b:2'));",
        "{\"LOCATION\": [\"a:1\", \"b:2\"]}",
        "{ :servers => ['a:1', 'b:2'] }",
        "{ servers: ['a:1', 'b:2'] }",
        "[a:1, b:2]",
        "- a:1\n- 'b:2' # the second",
        "---\nservers:\n  - a:1\n  - b:2",
        "CACHE_SERVERS=[\"a:1\",\"b:2\"]",
    ] {
        assert_eq!(servers(list, "dalli"), "a:1 1|b:2 1", "{list}");
    }
    assert_eq!(servers(r#"["\/run\/a.sock"]"#, "dalli"), "/run/a.sock 1");
    assert_eq!(servers("[::1]:1,[::2]:2", "dalli"), "[::1]:1 1|[::2]:2 1");
}

#[test]
fn each_client_gives_a_shape_its_own_meaning() {
    for (client, list, expected) in [
        ("python-memcached", "[('a:1', 2), 'b:2']", "a:1 2|b:2 1"),
        ("python-memcached", "[('a', 11_211)]", "a:11211 11211"),
        ("python-memcached", "('unix:/run/a', 3)", "/run/a 3"),
        ("libmemcached", "[['a', 11212]]", "a:11212 1"),
        ("libmemcached", "array(array('a', '1', '30'), array('b', 2))", "a:1 30|b:2 1"),
        ("libmemcached", "['one' => ['host' => 'a', 'port' => 1, 'weight' => 5]]", "a:1 5"),
        ("libmemcached", "[{\"host\": \"a\", \"port\": \"1\", \"weight\": 5}]", "a:1 5"),
        ("libmemcached", "- host: a\n  port: 1\n  weight: 5\n- [b, 2, 3]", "a:1 5|b:2 3"),
        ("pecl-memcache", "[['a', 1, true, 30], ['b', 2, 70]]", "a:1 30|b:2 1"),
        ("pecl-memcache", "[['host' => 'a', 'persistent' => false, 'weight' => 3]]", "a:11211 3"),
        (
            "predis",
            "[['host' => 'a', 'password' => 'x', 'weight' => 7], 'tcp://b:2']",
            "a:6379 7|b:2 100",
        ),
        ("npm-memcached", "{'a:1': 2, 'b:2': {weight: 3}}", "a:1 2|b:2 3"),
        ("npm-memcached", "a:1: 2\nb:2: 3", "a:1 2|b:2 3"),
        (
            "uhashring",
            "{'a:1': {'hostname': 'a', 'port': 1, 'weight': 4}, 'b:2': {}}",
            "a:1 4|b:2 1",
        ),
        ("pylibmc", "['a:1:3']", "a:1 3"),
    ] {
        assert_eq!(servers(list, client), expected, "{client}: {list}");
    }
}

#[test]
fn a_field_that_its_author_may_have_meant_otherwise_gets_a_note() {
    for (client, list, note, is_given) in [
        ("python-memcached", "[('a', 11211)]", "probably meant a port", true),
        ("python-memcached", "[('a', 2), ('b:1', 2000)]", "probably meant a port", false),
        ("pecl-memcache", "[['a', 1, 30]]", "A weight is the fourth", true),
        ("pecl-memcache", "[['a', 1, 1, 30]]", "A weight is the fourth", false),
    ] {
        assert_eq!(
            text(&output(&mut import(list, client)).stderr).contains(note),
            is_given,
            "{list}"
        );
    }
}

#[test]
fn a_shape_that_the_client_does_not_take_is_refused_with_those_that_it_does() {
    for (client, list) in [
        ("python-memcached", "[['a:1', 2]]"),
        ("python-memcached", "[('a:1', '2')]"),
        ("python-memcached", "[('a', 1, 2)]"),
        ("python-memcached", "a:1:2"),
        ("pylibmc", "[('a', 1)]"),
        ("dalli", "[['a', 1]]"),
        ("dalli", "{'a:1' => 2}"),
        ("libmemcached", "[['a:1', 2]]"),
        ("libmemcached", "[['a', 1, 2, 3]]"),
        ("libmemcached", "[['host' => 'a', 'port' => 1, 'wieght' => 2]]"),
        ("pecl-memcache", "a:1:2"),
        ("predis", "[['a', 1]]"),
        ("npm-memcached", "{'a:1': {vnodes: 200}}"),
        ("uhashring", "[('a:1', 2)]"),
        ("gomemcache", "[['a', 1]]"),
    ] {
        let said = failure(&mut import(list, client));
        let advised =
            said.split_once("; it takes ").expect(&said).1.rsplit_once(" (line").unwrap().0;
        // The first example, with values for its words, is taken.
        let example = &advised[advised.find(['[', '{']).unwrap()..];
        let mut depth = 0;
        let end = example.find(|c: char| {
            depth += i32::from("[{".contains(c)) - i32::from("]}".contains(c));
            depth == 0
        });
        let example = [
            ("port", "1"),
            ("?weight", "?W"),
            ("weight", "2"),
            ("?W", "?weight"),
            ("persistent", "true"),
        ]
        .iter()
        .fold(example[..=end.unwrap()].to_owned(), |text, (word, value)| text.replace(word, value));
        assert!(servers(&example, client).starts_with("host:1 "), "{client}: {example}");
    }
}

#[test]
fn what_is_no_plain_literal_is_refused_with_its_line() {
    for (list, cause) in [
        ("[\n['a', PORT]]", "in place of env()"),
        ("[\n['a', 011211]]", "in place of env()"),
        ("['a:1',\n$more]", "in place of env()"),
        ("['a:1',\n'b:' . '1']", "in place of env()"),
        ("['a:1',\n\"${HOST}:1\"]", "an entry is not"),
        ("[\n'a:1' 'b:1']", "a comma"),
        ("[\n['a', 1}]", "closing bracket"),
        ("[\n['a', 1,", "never closed"),
        ("[\n['a', 'port' => 1]]", "only some"),
        (&format!("[\n{}'a'", "[".repeat(100_000)), "limit of 32"),
    ] {
        let said = failure(&mut import(list, "libmemcached"));
        assert!(said.contains(cause) && said.contains("(line 2 in"), "{list:.40}: {said}");
    }
}

#[test]
fn only_twemproxy_takes_quotation_marks_in_a_name() {
    let list = |dialect: &str| file(format!("#ketama dialect={dialect}\na:1 1 name=\"one\"\n"));
    let [taken, refused] = ["twemproxy", "stable"].map(list);
    output(&mut ketama("check", &taken));
    let said = failure(ketama("lookup", &refused).arg("key"));
    assert!(said.contains("quotation mark") && said.contains("line 2"), "{said}");
}

#[test]
fn a_constant_or_a_variable_is_no_host() {
    for (client, list, cause) in [
        ("python-memcached", "['a:11211', None]", "a host is missing"),
        ("dalli", "['a:11211', nil]", "a host is missing"),
        ("dalli", "- a:11211\n- null", "a host is missing"),
        ("php-memcached", "[['host' => null, 'port' => 11211]]", "a host is missing"),
        ("php-memcached", "[[MEMCACHE_HOST, 11211]]", "in quotation marks"),
        ("predis", "[{host: config.redis, port: 6379}]", "in quotation marks"),
        ("uhashring", "{'default': {'weight': 2}}", "that shape"),
    ] {
        let list = file(list);
        let said = failure(ketama("import", &list).args(["--from", client]));
        assert!(said.contains(cause), "{client}: {said}");
    }
}

#[test]
fn a_map_keeps_a_repeated_keys_last_weight_and_notes_a_port_for_one() {
    let list = file("{'a': 1, 'b': 11211, 'a': 3}");
    let imported = output(ketama("import", &list).args(["--from", "npm-memcached"]));
    let [written, said] =
        [imported.stdout, imported.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(written.contains("\na:11211\t3\nb:11211\t11211\n#"), "{written}");
    assert!(said.contains("probably meant a port"), "{said}");
}

#[test]
fn a_list_may_be_assigned_or_returned() {
    for (client, list) in [
        ("php-memcached", "$servers = [['a', 1, 2]];"),
        ("php-memcached", "<?php\n$servers = array(\n  array('a', 1, 2),\n);"),
        ("php-memcached", "<?php return [['a', 1, 2]];"),
        ("python-memcached", "SERVERS = [\n  ('a:1', 2),  # the only one\n]"),
    ] {
        let list = file(list);
        let written = output(ketama("import", &list).args(["--from", client])).stdout;
        assert!(String::from_utf8(written).unwrap().contains("\na:1\t2\n"), "{client}");
    }
}
