//! The layouts of logs and key lists.

use std::process::{Command, Output};

use serde_json::Value;

use crate::common::command::{failure, file, ketama, report};
use crate::common::{equal_pool, input, naive, output, pool_text, stdout, text, vector};

/// Every key moves, so this prints each key that was read.
fn read(log: &str, options: &str) -> Output {
    let (old, new) = (file("a:1\n"), file("b:1\n"));
    let mut diff = ketama("diff", &old);
    diff.arg(new.path()).args(["--keys", "-"]).args(options.split_whitespace());
    diff.stdin(input(log)).output().unwrap()
}

fn refusal(log: &str) -> String {
    let run = read(log, "");
    assert_eq!((run.status.code(), keys_of(&run)), (Some(1), "".into()), "{log}");
    text(&run.stderr)
}

fn keys_of(run: &Output) -> String {
    text(&run.stdout).replace("\ta:1\tb:1\n", "|")
}

fn traffic(log: &str, options: &str) -> (Value, String) {
    let list = file("a:1\n");
    let mut show = ketama("show", &list);
    let run = output(
        show.args(["--json", "--traffic", "-"]).args(options.split_whitespace()).stdin(input(log)),
    );
    (serde_json::from_slice::<Value>(&run.stdout).unwrap()["traffic"].take(), text(&run.stderr))
}

/// What is said beside the line that tells the layout.
fn warnings(stderr: &[u8]) -> String {
    text(stderr)
        .split_inclusive('\n')
        .filter(|line| !line.contains("each line is read as"))
        .collect()
}

#[test]
fn real_logs_give_the_loads_of_their_clean_counts_and_say_how_they_were_read() {
    for (case, log, options, layout) in [
        ("log-lines", "access.log", "", "access"),
        ("log-csv", "trace.csv", "--key-field 2", "columns"),
        ("trace-three-columns", "log", "--key-field 2", "columns"),
        ("log-absolute-url", "log", "", "access"),
        ("log-client-address", "log", "", "access"),
        ("log-hot-path", "log", "", "access"),
        ("log-haproxy", "log", "", "haproxy"),
        ("log-url-param", "log", "", "haproxy"),
        ("log-encoded-path", "log", "", "access"),
        ("log-json", "log", "--key-field uri", "json"),
        ("log-comment-header", "log", "", "w3c"),
        ("log-comment-header", "log", "--key-field 4", "w3c"),
        ("log-comment-header", "log", "--key-field cs-uri-stem", "w3c"),
    ] {
        let path = |name: &str| vector("field").join(case).join(name);
        let pool = match ["nginx.conf", "haproxy.cfg"].map(path).iter().find(|path| path.exists()) {
            Some(configuration) => file(stdout(&mut ketama("import", configuration))),
            None => file(std::fs::read(path("pool.servers")).unwrap()),
        };
        let show = |log, options: &str| {
            let mut show = ketama("show", &pool);
            let run = output(
                show.args(["--json", "--traffic"]).arg(path(log)).args(options.split_whitespace()),
            );
            assert_eq!(
                (text(&run.stderr).lines().count(), warnings(&run.stderr)),
                (1, "".into()),
                "{case}"
            );
            let mut report: Value = serde_json::from_slice(&run.stdout).unwrap();
            (report["traffic"]["layout"].take(), report)
        };
        assert_eq!(show(log, options), (layout.into(), show("clean-counts.tsv", "").1), "{case}");
    }
    let said = traffic("a,b\tc\t70\n", "--key-field 2 --count-field 3").1;
    assert!(said.contains("a key in column 2 and a whole number in column 3; the first gives the key \"c\" and the count 70"));
}

#[test]
fn keys_without_blanks_and_without_a_title_row_are_read_as_they_are() {
    let words = [
        "key",
        "Key",
        "api",
        "count",
        "op",
        "1",
        "70",
        "END",
        "OK",
        "mg",
        "#",
        "\"",
        "{\"a\":1}",
        "key=a",
        "skipped=1",
        "ts=1",
        "é",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let mut lists = vec![std::fs::read_to_string(vector("field/key-titles/keys.txt")).unwrap()];
    for _ in 0..400 {
        let (separator, width) = (random.choice(["|", ",", ";", ":"]).unwrap(), random.usize(1..4));
        let count = random.choice([1, 2, 5, 30]).unwrap();
        let mut row = || (0..width).map(|_| random.choice(words).unwrap()).collect::<Vec<_>>();
        let rows: Vec<Vec<&str>> = (0..count).map(|_| row()).collect();
        // A title row has `key`, no number, and no word that its column has again.
        let is_title = |titles: &Vec<&str>| {
            let others = rows.iter().filter(|row| *row != titles);
            titles.iter().any(|title| title.eq_ignore_ascii_case("key"))
                && titles.iter().all(|title| title.parse::<u8>().is_err())
                && others.flat_map(|row| row.iter().zip(titles)).all(|(cell, title)| cell != title)
        };
        let has_quotes = rows.concat().iter().any(|word| word.contains('"'));
        let may_be_titled = |row: &Vec<&str>| {
            is_title(row) || (has_quotes && row.iter().any(|word| word.eq_ignore_ascii_case("key")))
        };
        if !rows
            .iter()
            .take(1 + rows.iter().take_while(|row| row[0] == "#").count())
            .any(may_be_titled)
        {
            lists.push(rows.iter().map(|row| row.join(separator) + "\n").collect());
        }
    }
    assert!(lists.len() > 200);
    for list in lists {
        let run = read(&list, "");
        let run = if text(&run.stderr).contains("--raw") { read(&list, "--raw") } else { run };
        assert_eq!(keys_of(&run), list.replace('\n', "|"), "{list}");
    }
}

#[test]
fn advice_on_json_leads_to_the_keys() {
    let log = "{\"req\":{\"uri\":\"/a\\u0020b\"},\"n\":3}\n{\"n\":1}\n{\"req\":{\"uri\":7},\"n\":\"4\"}\n";
    assert!(refusal(log).contains("--key-field with one of n, req.uri"));
    assert!(text(&read(log, "--key-field 2").stderr).contains("name one of n, req.uri"));
    assert_eq!(keys_of(&read(log, "--key-field req.uri")), "/a b|7|");
    let (found, said) = traffic(log, "--key-field req.uri --count-field n");
    assert!(found["requests"] == 7 && said.contains("left out 1 line"));
    let array = read("[{\"uri\":\"/a\"}]\n", "--key-field uri");
    assert!(text(&array.stderr).contains("give one object a line"));
    let with_banner = read(&format!("starting workers\n{log}"), "--key-field req.uri");
    assert!(text(&with_banner.stderr).contains("line 1 is not a JSON object"));
}

#[test]
fn advice_on_a_compressed_log_leads_to_the_keys() {
    let (list, log) = (file("a:1\n"), file("x\ny\ny\n"));
    let packed = file(output(Command::new("gzip").arg("-c").arg(log.path())).stdout);
    assert!(failure(ketama("show", &list).arg("--traffic").arg(packed.path())).contains("zcat"));
    let unpacked = stdout(Command::new("zcat").arg(packed.path()));
    assert_eq!(traffic(&unpacked, "").0["requests"], 3);
}

const ACCESS: &str = "127.0.0.9 - bo [03/Mar/2026:08:00:00 +0000] \"GET /a?b=c,d HTTP/1.1\" 200 5 \"-\" \"x (y; z, w)\"\n\
    www:80 ::1 - - [03/Mar/2026:08:00:01 +0000] \"POST /q\\\"\\x41 HTTP/2.0\" 404 -\n";

#[test]
fn known_layouts_are_read_without_a_warning() {
    let empty_dumps = "OK\r\nEND\r\n".repeat(30_000);
    for (log, options, keys) in [
        (
            "OK\r\nts=1.2 gid=1 type=item_get key=a%20b status=found clsid=1 cfd=2 size=3\nts=1.3 gid=2 type=item_store key=c status=stored\n",
            "",
            "a b|c|",
        ),
        ("OK\r\nmg a%41\r\nmg YSBi b\r\nEN\r\n", "", "a%41|a b|"),
        (
            "OK\r\nEND\r\nOK\r\nkey=a exp=-1 la=1 \nEND\r\nEND\r\nkey=b%2B exp=5 la=1\nEND\r\n",
            "",
            "a|b+|",
        ),
        (&format!("{empty_dumps}key=a exp=-1\nEND\r\n"), "", "a|"),
        ("OK\r\nEND\r\n", "", ""),
        (ACCESS, "", "/a?b=c,d|/q\"A|"),
        (ACCESS, "--key-field 1", "127.0.0.9|www:80|"),
        ("time,Key,op\n1,\"a,\"\"b\",get\n,,\ntime,Key,op\n2,c,set\n", "", "a,\"b|c|"),
        ("Hot keys\n\nop;key\nget;a\nget;b\n", "", "a|b|"),
        ("size key op\n12  a get\n7 b get\n", "", "a|b|"),
        ("when|what\n1|a b\n2|c\n", "--key-field 2", "a b|c|"),
        ("OK\nEND\nplain\n", "", "OK|END|plain|"),
        ("my key\nyour lock\nSmith, John\n", "", "my key|your lock|Smith, John|"),
        ("geo:1.5,2.5\ngeo:3.5,4.5\n", "", "geo:1.5,2.5|geo:3.5,4.5|"),
        ("user|1\nuser|2\nset|3\n", "", "user|1|user|2|set|3|"),
        ("     90 key\n      5 a\n", "", "key|a|"),
        ("uri,n\n/a,1\n", "--key-field URI", "/a|"),
        (
            "#Fields: c-ip cs-uri-stem cs-uri-query\n::1 /a b=c\n#Date: 1\n::1 /d -\n",
            "",
            "/a?b=c|/d|",
        ),
        (
            "::1:5 [02/Feb/2026:09:00:00.100] a b/c 0/0/-1/1/+1 200 5 - - ---- 1/1/0/0/0 0/0 {x} \"GET https://h?#22 HTTP/2.0\"\n",
            "",
            "/?\"|",
        ),
        ("1,a,2\n2,b,3\n", "--raw", "1,a,2|2,b,3|"),
    ] {
        let run = read(log, options);
        assert_eq!(
            (keys_of(&run).as_str(), warnings(&run.stderr).as_str()),
            (keys, ""),
            "{log:.200}"
        );
    }
}

#[test]
fn counts_come_from_a_title_or_an_option() {
    for (log, options, requests) in [
        ("key,size,Hits\na,9,70\nb,9,5\n", "", 75),
        ("key,size,ttl\na,9,70\nb,9,5\n", "", 2),
        ("key,size,ttl\na,9,70\nb,9,5\n", "--count-field 2", 18),
        ("     70 key\n1234567 b\n", "", 1_234_637),
        ("name;n\na;70\nb;5\n", "--count-field n", 75),
        ("70;a\n5;b\n", "--count-field 1", 75),
        ("name n\na 70\nb 5\n", "--key-field 1 --count-field 2", 75),
    ] {
        let (found, said) = traffic(log, options);
        assert_eq!(
            (found["requests"].as_u64(), warnings(said.as_bytes()).as_str()),
            (Some(requests), ""),
            "{log}"
        );
    }
    assert!(
        refusal("key,size\na,70\nb,5\n")
            .contains("give --count-field 2. Otherwise give --key-field 1")
    );
    assert_eq!(traffic("key,size\na,70\nb,5\n", "--count-field 2").0["requests"], 75);
    assert_eq!(traffic("key,size\na,70\nb,5\n", "--key-field 1").0["requests"], 2);
}

#[test]
fn records_of_an_unknown_layout_are_refused_with_the_options_that_settle_it() {
    for log in [
        "0,cart:41,7,40,0,get,0\n1,cart:7,6,40,1,get,0\n",
        "user:1 70\nuser:2 5\n",
        "1700000000\ta\t5\n1700000001\tb\t5\n",
        "1700000000 a\n1700000001 b\n",
        "1700000000.5 [0 lua] \"GET\" \"a\"\n1700000001.5 [0 lua] \"SET\" \"b\" \"c\"\n",
        "13 24 7\n26 7 8\n39 81 1\n",
        "op=get k=a\nop=get k=b\n",
        "get a\nget b\n",
        "2026-12-31T10:00:01 GET item:7\n2026-12-31T10:00:02 GET item:8\n",
        "web1 GET item:7\nweb2 SET item:8\n",
        "/a HIT\n/b MISS\n",
        "item:7|10.0.0.1\nitem:8|10.0.0.2\n",
        "Mar 3 08:00:00 lb haproxy[1]: be/s1 \"GET /a HTTP/1.1\"\nMar 3 08:00:01 lb haproxy[1]: Proxy started\n",
    ] {
        let said = refusal(log);
        assert_eq!(keys_of(&read(log, "--raw")), log.replace('\n', "|"));
        assert!(
            ["--key-field", "--count-field", "--raw"].iter().all(|option| said.contains(option)),
            "{log}"
        );
    }
}

#[test]
fn what_is_missing_from_a_log_is_said() {
    let junk = "127.0.0.9 - - [03/Mar/2026:08:00:00 +0000] \"\\x16\\x03\" 400 5\n";
    for (log, status, cause) in [
        (
            "key=a exp=-1\nEND\r\nBUSY currently processing crawler request\r\n",
            1,
            "line 3 is an error from memcached",
        ),
        ("OK\r\nERROR locked try again later\r\n", 1, "line 2 is an error"),
        ("ts=1.2 gid=1 type=item_get key=a\nskipped=12\n", 0, "dropped lines"),
        (&format!("{ACCESS}{junk}"), 0, "left out 1 line of the access log"),
        ("key,op\na,get\n\"b\nc\",get\n", 1, "line 3 is not a row"),
        ("a\t2\t\nb\t3\t\nTotal\t5\t\n", 0, "with the total of the others"),
        ("key=memc.sess.key.a exp=-1\n", 0, "left out 1 line of PHP's sessions"),
    ] {
        let run = read(log, "");
        assert!(
            run.status.code() == Some(status) && text(&run.stderr).contains(cause),
            "{log}: {run:?}"
        );
    }
    assert!(text(&read("a,b\nc,d\n", "--key-field 3").stderr).contains("do not have 3 columns"));
    let (found, said) = traffic("key=a exp=-1\n", "");
    assert!(found["unit"] == "items" && said.contains("stored items, not requests"));
}

#[test]
fn a_prefix_is_printed_but_not_hashed() {
    let pools = [3, 4].map(equal_pool);
    let (lists, points) = (
        pools.each_ref().map(|pool| file(pool_text(pool))),
        pools.each_ref().map(|pool| naive::libketama_points(pool)),
    );
    let owner = |side: usize, key: u32| {
        &pools[side]
            [naive::owner("libketama", &points[side], naive::hash(key.to_string().as_bytes()))]
        .0
    };
    let log = file((0..300).map(|key| format!("app:{key}\nother:{key}\n")).collect::<String>());
    let prefix = ["--key-prefix", "app:"];

    let run = output(
        ketama("diff", &lists[0]).arg(lists[1].path()).arg("--keys").arg(log.path()).args(prefix),
    );
    let moving = (0..300).filter(|&key| owner(0, key) != owner(1, key));
    assert_eq!(
        text(&run.stdout),
        moving
            .map(|key| format!("app:{key}\t{}\t{}\n", owner(0, key), owner(1, key)))
            .collect::<String>()
    );
    assert!(text(&run.stderr).contains("left out 300 keys"));

    let found = stdout(ketama("lookup", &lists[0]).args(prefix).stdin(log.reopen().unwrap()));
    assert_eq!(
        found,
        (0..300).map(|key| format!("app:{key}\t{}\n", owner(0, key))).collect::<String>()
    );
    let identified =
        report(ketama("identify", &lists[0]).arg("-").args(prefix).stdin(input(found)));
    assert!(
        identified["candidates"][0]["matches"] == 300
            && identified["candidates"][0]["key_prefix"].is_null()
    );

    let shown = report(ketama("show", &lists[0]).arg("--traffic").arg(log.path()).args(prefix));
    assert!(
        shown["traffic"]["hottest"][0]["key"] == "app:0"
            && shown["traffic"]["hottest"][0]["address"] == **owner(0, 0)
    );
    assert!(
        failure(ketama("lookup", &lists[0]).args(["a", "--key-prefix", "b"]))
            .contains("no key starts with")
    );
}

#[test]
fn a_ring_of_client_addresses_takes_those_from_an_access_log() {
    let list = file("#ketama dialect=nginx key=ip\na:1\n");
    let shown = report(ketama("show", &list).args(["--traffic", "-"]).stdin(input(ACCESS)));
    assert!(
        shown["traffic"]["hottest"][0]["key"] == "127.0.0.9"
            && shown["traffic"]["hottest"][1]["key"] == "::1"
    );
    assert!(
        text(&output(ketama("lookup", &list).arg("/page")).stderr).contains("places IP addresses")
    );
}

#[test]
fn what_stands_above_a_tables_titles_changes_no_figure() {
    let rows: String = (1..30).map(|number| format!("user:{number},{}\n", 1000 / number)).collect();
    let clean = traffic(&format!("key,count\n{rows}"), "").0;
    assert_eq!(clean["requests"], (1..30).map(|number| 1000 / number).sum::<u64>());
    for above in ["Report", "sep=,", "cache,traffic", "Report,\n,", "Report\nTop keys\nsep=,"] {
        for (titles, options) in
            [("key,count", ""), ("key,count", "--key-field key --count-field count")]
        {
            assert_eq!(traffic(&format!("{above}\n{titles}\n{rows}"), options).0, clean, "{above}");
        }
    }
    for above in ["sep=,", "sep=,\nurl,n", "Report\nurl,n"] {
        assert_eq!(
            traffic(&format!("{above}\n{rows}"), "--key-field 1 --count-field 2").0,
            clean,
            "{above}"
        );
    }
    for titles in ["key,count", "key,size"] {
        let said = text(&read(&format!("{titles}\nname,total\n{rows}"), "").stderr);
        assert!(said.contains("second row of titles"), "{said}");
    }
}

#[test]
fn a_key_that_the_log_does_not_hold_is_not_guessed() {
    let line = "10.0.0.1 - - [24/Dec/2026:22:08:26 +0000] \"GET /a%20b?t=1 HTTP/1.1\" 200 15 x7\n";
    let show = |expression: &str, options: &str| {
        let configuration =
            file(format!("upstream p {{ hash {expression} consistent; server a:1; }}"));
        let imported = file(stdout(&mut ketama("import", &configuration)));
        let planned = file(stdout(&mut ketama("plan", &imported)));
        let mut show = ketama("show", &planned);
        show.args(["--traffic", "-"])
            .args(options.split_whitespace())
            .stdin(input(line))
            .output()
            .unwrap()
    };
    for expression in ["$cookie_id", "$host$request_uri", "$arg_t$arg_u"] {
        let refused = show(expression, "");
        assert!(
            refused.status.code() == Some(1) && text(&refused.stderr).contains("with --key-field")
        );
        assert!(text(&show(expression, "--key-field 11").stderr).contains("the key \"x7\""));
    }
    for expression in ["$uri", "$arg_t"] {
        assert!(
            warnings(&show(expression, "--key-field 7").stderr)
                .contains("the keys include 1 request target")
        );
        assert_eq!(warnings(&show(expression, "").stderr), "");
    }
}

#[test]
fn rows_that_sorting_has_put_above_the_titles_are_counted() {
    let rows: String = (1..20).map(|number| format!("user:{number},10\n")).collect();
    assert!(
        refusal(&format!("home,900\nhot,5000\nkey,count\n{rows}"))
            .contains("give --key-field 1 --count-field 2")
    );
    for options in ["--key-field 1 --count-field 2", "--key-field key --count-field count"] {
        let sorted = format!("home,900\nhot,5000\nkey,count\n{rows}");
        assert_eq!(traffic(&sorted, options).0["requests"], 6090, "{options}");
        assert!(text(&read(&sorted, options).stderr).contains("above the titles"));
    }
}

#[test]
fn a_table_with_other_titles_is_not_misread_in_silence() {
    let table = "\"cache_key\",\"requests\"\n\"user:1\",\"1,500\"\n\"user:2\",\"20\"\n";
    for (options, advice) in [("", "--key-field"), ("--key-field cache_key", "--count-field 2")] {
        assert!(text(&read(table, options).stderr).contains(advice), "{options}");
    }
}
