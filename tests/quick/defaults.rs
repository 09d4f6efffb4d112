//! What a hurried user does with no options, and must not be harmed by.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use ketama::{OriginalReading, Ring, ServerFile};

use crate::common::command::{failure, ketama};
use crate::common::story::Site;
use crate::common::{output, text};

fn command(site: &Site, arguments: &str) -> Command {
    let mut words = arguments.split(' ');
    let mut command = ketama(words.next().unwrap(), words.next().unwrap());
    command.args(words).current_dir(site.path(""));
    command
}

fn site_with_lists() -> Site {
    let site = Site::new();
    site.write("list", "a:11211,b:11211,c:11212");
    site.write("plain", "a:11211 100\nb:11211 200\nc:11212 300\n");
    site.write("zoned", "#ketama dialect=libketama\na:1 100 zone=x\nb:1 200 zone=y\n");
    site
}

const WRITERS: [&str; 6] = [
    "import list --from dalli",
    "import list --from php-session",
    "import list --from libketama",
    "import zoned --sessions=s.",
    "pin plain",
    "plan plain",
];

#[test]
fn a_file_that_we_wrote_loads_whole_or_not_at_all() {
    let site = site_with_lists();
    for writer in WRITERS {
        let whole = site.ketama(writer);
        assert!(
            (0..whole.len() - 1).all(|length| Ring::parse(&whole[..length]).is_err()),
            "{writer}"
        );
        assert!(Ring::parse(&whole[..whole.len() - 2]).unwrap_err().is_cut_short());
    }
}

#[test]
fn a_file_with_no_points_can_be_edited_by_hand() {
    let imported = site_with_lists().ketama("import list --from dalli");
    let edited = Ring::parse(imported.replace("=dalli", "=nginx") + "d:11211 1\n").unwrap();
    assert_eq!(
        (edited.dialect().name(), edited.servers().len(), edited.warnings()),
        ("nginx", 4, &[][..])
    );
}

#[test]
fn the_original_refuses_what_it_would_place_otherwise() {
    let site = site_with_lists();
    for writer in WRITERS {
        let expected = if writer.ends_with("libketama") {
            OriginalReading::Same
        } else {
            OriginalReading::Fails
        };
        assert_eq!(
            ServerFile::new("", site.ketama(writer)).original_reading(),
            expected,
            "{writer}"
        );
    }
}

#[test]
fn an_output_replaces_only_what_is_ours_to_replace() {
    let site = site_with_lists();
    site.write("log", String::from_iter((0..6000).map(|number| format!("key{number}\n"))));
    site.write("empty", "");
    site.ketama("plan plain -o planned");
    site.ketama("import list --from dalli -o imported");
    for allowed in [
        "import list --from gomemcache -o imported",
        "plan plain -o empty",
        "plan planned -o imported",
        "pin plain -o plain",
    ] {
        site.ketama(allowed);
    }
    for refused in [
        "import list --from dalli -o planned",
        "import zoned --sessions=s. -o planned",
        "plan zoned --traffic log -o log",
        "pin zoned -o list",
        "import log --from libketama -o log",
    ] {
        let name = refused.rsplit(' ').next().unwrap();
        let before = site.read(name);
        assert!(failure(&mut command(&site, refused)).contains("--force"), "{refused}");
        assert_eq!(site.read(name), before);
        site.ketama(&format!("{refused} --force"));
        assert_ne!(site.read(name), before);
        site.write(name, before);
    }
}

#[test]
fn a_total_row_is_an_error_unless_the_original_serves_the_file() {
    for last in [
        "Total,2200",
        "TOTAL:,2200",
        "Summe;2200",
        "\"Total\",\"2200\"",
        "Total,2000",
        "All,2200",
        "total_memory,2200",
        "Total,2200\nAverage,733",
    ] {
        let error = Ring::parse(format!("a:1,1000\nb:1,700\nc:1,500\n{last}\n,\n")).unwrap_err();
        assert!(error.line() == Some(4) && error.to_string().contains("the total"), "{last}");
    }
    assert!(Ring::parse("a:1,1000\nb:1,1200\nAll,2200\n").is_err());
    for served in [
        "a:1 1000\nb:1 1200\nTotal 2200\n",
        "one,1\ntwo,1\nthree,1\nfour,3\n",
        "total,5\n",
        "#ketama dialect=dalli\na:1 1\nb:1 1\nbig 2\n",
        "cache1,1\ncache2,1\ncache3,1\nbig,3\n",
    ] {
        assert!(Ring::parse(served).is_ok(), "{served}");
    }
}

#[test]
fn a_password_is_in_no_report_and_no_more_readable_than_it_was() {
    let site = Site::new();
    let addresses = [
        "memcached://bob:s3cret@a",
        "bob:s3cret@b:1",
        "tcp://c?password=s3cret",
        "tcp://e?pwd=s3cret",
    ];
    site.write("pool", format!("#ketama dialect=stable\n{}\n{0}\n", addresses.join("\n")));
    site.write("other", "d:1\n");
    site.write("keys", "a\nb\nc\n");
    fs::set_permissions(site.path("pool"), Permissions::from_mode(0o600)).unwrap();
    for arguments in [
        "show pool",
        "show pool --json --points --traffic keys",
        "show pool --points",
        "show pool --svg",
        "show pool --brief",
        "check pool",
        "check pool --json",
        "diff pool other",
        "diff pool other --svg",
        "diff pool other --keys keys",
        "plan pool other --force --json -o emptied",
        "plan other pool --force -o planned",
        "pin pool -o other",
        "warm pool other --dry-run",
    ] {
        let run = command(&site, arguments).output().unwrap();
        let printed = text(&run.stdout) + &text(&run.stderr);
        assert!(!printed.is_empty() && !printed.contains("s3cret"), "{arguments}: {printed}");
    }
    assert!(site.ketama("lookup pool a").contains("s3cret"));
    site.ketama("pin pool -o emptied");
    output(command(&site, "plan pool").stdout(fs::File::create(site.path("redirected")).unwrap()));
    for name in ["planned", "emptied", "redirected"] {
        assert!(site.read(name).contains("s3cret"));
        assert_eq!(site.path(name).metadata().unwrap().mode() & 0o777, 0o600, "{name}");
    }
}

#[test]
fn a_file_with_a_password_keeps_to_the_umask_and_to_its_own_mode() {
    let site = Site::new();
    site.write("live", "#ketama dialect=stable\nbob:s3cret@a:1\n");
    fs::set_permissions(site.path("live"), Permissions::from_mode(0o644)).unwrap();
    let script = r#"umask 077; "$0" plan live -o new && printf 'bob:s3cret@a:1\nb:1\n' | "$0" plan live - -o live"#;
    output(
        Command::new("sh")
            .args(["-c", script, env!("CARGO_BIN_EXE_ketama")])
            .current_dir(site.path("")),
    );
    assert_eq!(
        ["new", "live"].map(|name| site.path(name).metadata().unwrap().mode() & 0o777),
        [0o600, 0o644]
    );
}

#[test]
fn an_error_quotes_no_part_of_a_password() {
    for line in ["bob:x,s3cret@a:1 5", "a:1,password=s3cret 5", "a:1;pwd=s3cret 5"] {
        let said =
            Ring::parse(format!("#ketama dialect=stable\n{line}\n")).unwrap_err().to_string();
        assert!(!said.contains("s3cret"), "{said}");
    }
}

#[test]
fn a_log_with_several_fields_is_refused_until_an_option_settles_it() {
    let site = site_with_lists();
    for form in [
        "GET|item:N",
        "2026-12-31,item:N",
        "20261231T100001;item:N",
        "<28 get itemN",
        "N) \"itemN\"",
        "/a/N,webN",
    ] {
        site.write(
            "log",
            String::from_iter((0..99).map(|it| form.replace('N', &it.to_string()) + "\n")),
        );
        assert!(
            failure(&mut command(&site, "show plain --traffic log")).contains("--raw"),
            "{form}"
        );
        site.ketama("show plain --traffic log --raw");
    }
}

#[test]
fn two_virtual_hosts_with_one_name_can_each_be_chosen() {
    let site = Site::new();
    let host = |list| {
        format!(
            "<VirtualHost *>\nServerName one\nphp_value session.save_path {list}\n</VirtualHost>\n"
        )
    };
    site.write("apache", host("a:1") + &host("b:1"));
    for (pool, first) in [("one", "a:1"), ("one/2", "b:1")] {
        let file = site.ketama(&format!("import apache --from php-session --pool {pool}"));
        assert_eq!(Ring::parse(file).unwrap().servers()[0].address(), first);
    }
}

#[test]
fn every_command_uses_a_session_files_prefix() {
    let site = site_with_lists();
    site.write("longer", "a:11211,b:11211,c:11212,d:11211");
    site.ketama("import list --from php-session -o old");
    site.ketama("import longer --from php-session -o new");
    let ids: Vec<String> = (0..300).map(|number| format!("id{number}")).collect();
    let moving =
        ids.iter().filter(|id| site.ring("old").move_of(&site.ring("new"), id).is_some()).count();
    let line = |id: &String| format!("key=memc.sess.key.{id} exp=-1\nkey=app:{id} exp=-1\n");
    site.write("dump", String::from_iter(ids.iter().map(line)));
    site.write("ids", ids.join("\n"));
    for log in ["dump", "ids"] {
        assert_eq!(site.ketama(&format!("diff old new --keys {log}")).lines().count(), moving);
    }
    site.ketama("plan old -o planned");
    for file in ["old", "planned"] {
        let owners = ["id7", "memc.sess.key.id7"]
            .map(|key| site.ketama(&format!("lookup {file} {key}")).replace(key, ""));
        assert_eq!(owners[0], owners[1]);
    }
    // As release 2.4.0 wrote them.
    site.write("unmarked", site.read("old").replace("key_prefix=", "other="));
    assert_eq!(site.ketama("diff unmarked new --keys dump").lines().count(), moving);
    assert!(
        failure(&mut command(&site, "show unmarked --traffic dump"))
            .contains("--key-prefix memc.sess.key.")
    );
}

#[test]
fn pools_in_one_file_are_kept_apart() {
    let site = Site::new();
    site.write("fpm", "[one]\nphp_value[memcached.sess_consistent_hash] = 0\nphp_value[session.save_path] = \"a:1,b:1\"\n[two]\nphp_value[session.save_path] = \"c:1,d:1\"\n");
    site.write("ini", "[PHP]\n[Session]\nmemcached.sess_consistent_hash = 0\n[HOST=one]\nsession.save_path = \"a:1,b:1\"\n[HOST=two]\nmemcached.sess_consistent_hash = 1\nsession.save_path = \"c:1,d:1\"\n");
    site.write("apache", "<VirtualHost *:80>\nServerName one\nphp_flag memcached.sess_consistent_hash off\n<IfModule php>\nphp_value session.save_path \"a:1,b:1\"\n</IfModule>\n</VirtualHost>\n<VirtualHost *:80>\nServerName two\nphp_value session.save_path \"c:1,d:1\"\n</VirtualHost>\n");
    for (file, start) in [("fpm", ""), ("ini", "HOST="), ("apache", "")] {
        let import = format!("import {file} --from php-session");
        assert!(
            failure(&mut command(&site, &import))
                .contains(&format!("\n  {start}one\n  {start}two"))
        );
        for (pool, dialect, first) in
            [("one", "libmemcached-modula", "a:1"), ("two", "libmemcached-consistent", "c:1")]
        {
            let ring = Ring::parse(site.ketama(&format!("{import} --pool {start}{pool}"))).unwrap();
            assert_eq!(
                (ring.dialect().name(), ring.servers()[0].address()),
                (dialect, first),
                "{file}"
            );
        }
    }
}

#[test]
fn an_include_that_matches_nothing_is_refused_and_the_main_file_works() {
    let site = Site::new();
    fs::create_dir(site.path("conf.d")).unwrap();
    site.write(
        "conf.d/pool.conf",
        "upstream pool { hash $uri consistent; server a:1; include pool-*.inc; }",
    );
    site.write("pool-1.inc", "server b:1;");
    site.write("nginx.conf", "events {}\nhttp { include conf.d/*.conf; }");
    assert!(
        failure(&mut command(&site, "import conf.d/pool.conf"))
            .contains("`nginx -T`, or the main file")
    );
    assert_eq!(Ring::parse(site.ketama("import nginx.conf")).unwrap().servers().len(), 2);
}
