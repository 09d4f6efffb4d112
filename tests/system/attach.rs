//! libmemcached, php-memcached and its sessions, attached to a server file, on real servers.

use std::collections::BTreeSet;
use std::process::Command;

use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::extension::{
    MODULE, fpm, fpm_request, loading_with_memcached, php, php_with_memcached,
};
use crate::common::installed::{PREFIX, Program, compiler};
use crate::common::servers::{Daemon, free_address, memcached, other_version, server_command};
use crate::common::story::{Site, assert_near_share, eventually};
use crate::common::{RECORDED_DIALECTS, output, project, stdout, text};

/// One PHP-FPM worker that serves tests/attached/page.php.
struct Application {
    fpm: Daemon,
    site: Site,
}

impl Application {
    fn start(settings: &str) -> Self {
        let site = Site::new();
        let settings = format!("pm.max_children=1\n{settings}");
        Self { fpm: fpm(&site.path(""), &loading_with_memcached(true), &settings), site }
    }

    fn get(&self, query: &str) -> String {
        let query = query.replace('~', self.site.path("").to_str().unwrap());
        fpm_request(&self.fpm, &project("tests/attached/page.php"), &query)
    }

    fn keys(&self, query: &str) -> BTreeSet<String> {
        self.get(query).split_whitespace().map(String::from).collect()
    }

    /// The sessions that were not found.
    fn visit(&self, sessions: &[String], handler: &str, path: &str) -> BTreeSet<String> {
        let is_new = |id: &&String| {
            let page = self.get(&format!("session={id}&handler={handler}&path={path}"));
            page.parse::<u32>().unwrap_or_else(|_| panic!("{page}")) == 1
        };
        sessions.iter().filter(is_new).cloned().collect()
    }
}

fn moving(site: &Site, old: &str, new: &str, keys: &[String]) -> BTreeSet<String> {
    let (before, after) = (site.owners(old, keys), site.owners(new, keys));
    (0..keys.len()).filter(|&i| before[i] != after[i]).map(|i| keys[i].clone()).collect()
}

fn assert_placed(site: &Site, file: &str, servers: &[Daemon], keys: &[String]) {
    let owners = site.owners(file, keys);
    for server in servers {
        let own = keys.iter().zip(&owners).filter(|(_, owner)| **owner == server.address);
        assert_eq!(keys_on(&server.address), own.map(|(key, _)| key.clone()).collect());
    }
}

#[test]
fn an_application_and_its_sessions_are_adopted_and_grown() {
    for settings in [
        "",
        "php_admin_value[memcached.sess_persistent]=1\nphp_admin_value[memcached.sess_consistent_hash]=1",
    ] {
        let (app, pool) = (Application::start(settings), start_pool(6));
        let (site, newcomer) = (&app.site, &pool[5].address);
        let servers = pool[..5].iter().map(|one| &*one.address).collect::<Vec<_>>().join(",");
        let (keys, sessions) = (numbered("key:", 3000), numbered("session", 300));
        assert_eq!(app.get(&format!("id=pool&servers={servers}&do=set&keys=3000")), "");
        assert_eq!(app.visit(&sessions, "memcached", &servers).len(), 300);

        site.write("list", &servers);
        site.adopt("list --from libmemcached", "app");
        site.adopt("list --from php-session", "sessions");
        let misses = || app.keys("id=pool&file=~app&do=miss&keys=3000");
        assert_eq!(misses(), BTreeSet::new());
        assert_eq!(app.visit(&sessions, "ketama", "~sessions"), BTreeSet::new());
        assert_eq!(site.read("php.log"), "");

        let share = site.plan_growth("app", newcomer, "grown");
        let predicted = moving(site, "app", "grown", &keys);
        site.write("app", site.read("grown"));
        assert_eq!(misses(), predicted);
        assert_near_share(predicted.len(), keys.len(), share);
        site.plan_growth("sessions", newcomer, "grown");
        let predicted = moving(site, "sessions", "grown", &sessions);
        site.write("sessions", site.read("grown"));
        assert_eq!(app.visit(&sessions, "ketama", "~sessions"), predicted);

        let status = app.get("session=one&handler=ketama&path=~sessions&status");
        assert!(status.contains(site.ring("sessions").fingerprint()), "{status}");
        let refusal = app.get("session=one&handler=ketama&path=~app");
        assert!(refusal.contains("not marked as one for sessions"), "{refusal}");
        // The stock handler is as it was.
        let stayed: Vec<_> =
            sessions[3..].iter().filter(|id| !predicted.contains(*id)).cloned().collect();
        assert_eq!(app.visit(&stayed, "memcached", &servers), BTreeSet::new());
    }
}

#[test]
fn the_session_handler_takes_an_unmarked_file_only_if_it_fits() {
    let (app, pool) = (Application::start(""), start_pool(2));
    let site = &app.site;
    let visit = |name: &str| app.get(&format!("session={name}&handler=ketama&path=~{name}"));
    let unmarked = format!("#ketama dialect=libmemcached-consistent\n{}", list_of(&pool));
    let weighted = unmarked.replacen("\t1", "\t3", 1);
    site.write("plain", &unmarked);
    site.write("target", &weighted);
    site.ketama("plan plain target -o planned");
    assert_eq!([visit("plain"), visit("planned")], ["1", "1"]);
    for (name, text) in [("weighted", weighted), ("other", list_of(&pool))] {
        site.write(name, text);
        let before = site.ring(name).fingerprint().to_owned();
        let refusal = visit(name);
        let advice =
            refusal.split_once("moves no key: ketama ").unwrap().1.split_once(" in <b>").unwrap().0;
        site.ketama(&advice.replace('\'', ""));
        assert_eq!((visit(name), site.ring(name).fingerprint()), ("1".into(), &*before));
    }
}

#[test]
fn a_worker_that_attached_once_follows_a_replaced_file() {
    let (site, pool) = (Site::new(), start_pool(2));
    site.write("pool", list_of(&pool[..1]));
    site.write("next", list_of(&pool[1..]));
    let script = format!(
        "$client = new Memcached(); Ketama\\attach($client, 'pool'); rename('next', 'pool'); chdir('/');
         while ($client->getServerByKey('k')['port'] != {}) usleep(10000);
         $client->set('k', 'v'); echo Ketama\\status($client)['fingerprint'];",
        pool[1].address.rsplit(':').next().unwrap()
    );
    let mut php = crate::common::extension::php_with_memcached();
    php.args(["-dmax_execution_time=60", "-r", &script]).current_dir(site.path(""));
    assert_eq!(crate::common::stdout(&mut php), site.ring("pool").fingerprint());
    assert_eq!(keys_on(&pool[1].address).len(), 1);
}

#[test]
fn a_worker_keeps_its_ring_its_connections_and_its_size() {
    let (app, pool) =
        (Application::start("php_admin_value[memcached.sess_persistent]=1"), start_pool(3));
    let site = &app.site;
    assert!(app.get("file=~pool&do=set&keys=1").contains("cannot attach"));
    site.write("pool", list_of(&pool));
    assert_eq!(app.get("id=pool&file=~pool&do=set&keys=100"), "");

    let mut watcher = Connection::to(&pool[0].address);
    let connections = watcher.stat("total_connections");
    site.write("pool", list_of(&pool).replacen("\t1", "\t2", 1));
    assert_eq!(app.get("id=pool&file=~pool&do=set&keys=100"), "");
    assert_eq!(watcher.stat("total_connections"), connections);

    site.write("pool", "#ketama dialect=nonsense\n");
    for id in ["pool", "", "pool"] {
        assert_eq!(app.get(&format!("id={id}&file=~pool&do=miss&keys=100")), "");
    }
    assert_eq!(site.read("php.log").matches("keeping the last good ring").count(), 1);

    let pages_after = |requests: usize| {
        let pages = (0..requests).map(|turn| {
            if turn % 50 == 0 {
                site.write(
                    "pool",
                    format!(
                        "#ketama dialect=libmemcached-consistent\n# {turn}\n{}",
                        list_of(pool.iter().cycle().skip(turn % 3).take(3))
                    ),
                );
                app.get("file=~pool&do=set&keys=1");
            }
            assert!(app.get("session=one&handler=ketama&path=~pool").parse::<u32>().is_ok());
            app.get(&format!("id={}&file=~pool&do=memory&keys=1", ["", "pool"][turn % 2]))
        });
        pages.map(|pages| pages.parse::<u64>().unwrap()).max().unwrap()
    };
    let (warm, later) = (pages_after(500), pages_after(5000));
    assert!(later <= warm + 32, "{warm} pages, then {later}");
}

#[test]
fn only_a_dead_servers_keys_fail_over_and_they_come_back() {
    let (app, mut pool) = (Application::start(""), start_pool(5));
    let (site, keys) = (&app.site, numbered("key:", 1000));
    site.write("pool", list_of(&pool));
    let failed_sets = || app.keys("id=pool&failover&file=~pool&do=set&keys=1000").len();
    let dead: Vec<String> = pool.drain(..2).map(|server| server.address.clone()).collect();
    // Each dead server costs a failure and libmemcached's verdict, and two more if its pause ends meanwhile.
    assert!((4..=8).contains(&failed_sets()));
    failed_sets();
    let ring = site.ring("pool");
    let stored: Vec<_> = pool.iter().map(|server| keys_on(&server.address)).collect();
    let mut found = 0;
    for key in &keys {
        let replica = ring
            .replicas(key)
            .map(|one| ring.servers()[one].address())
            .find(|one| !dead.iter().any(|d| d == one));
        for (server, _) in pool.iter().zip(&stored).filter(|(_, stored)| stored.contains(key)) {
            assert_eq!(server.address, replica.unwrap(), "{key}");
            found += 1;
        }
    }
    assert!(found >= 996);

    let mut failures = 0;
    eventually("the servers are tried again", || {
        failures += failed_sets();
        failures >= 14
    });
    let revived: Vec<_> = dead.into_iter().map(memcached).collect();
    eventually("the keys come back", || {
        failed_sets() == 0 && revived.iter().all(|server| !keys_on(&server.address).is_empty())
    });
    failed_sets();
    assert_placed(site, "pool", &revived, &keys);
}

fn under_valgrind(script: &str, site: &Site) -> Command {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["-q", "--error-exitcode=99", "--leak-check=full", "--show-leak-kinds=definite"]);
    valgrind.arg(format!("--suppressions={}", project("tests/attached/valgrind.supp").display()));
    valgrind.args(["--errors-for-leak-kinds=definite", "php"]).args(loading_with_memcached(true));
    valgrind.env("USE_ZEND_ALLOC", "0").env("ZEND_DONT_UNLOAD_MODULES", "1");
    valgrind.arg(project("tests/attached").join(script)).current_dir(site.path(""));
    valgrind.env_remove("LD_LIBRARY_PATH").env("KETAMA_QUIET", "1");
    valgrind
}

#[test]
fn every_operation_follows_every_dialect() {
    let (site, pool) = (Site::new(), start_pool(3));
    for dialect in RECORDED_DIALECTS {
        site.write(dialect, format!("#ketama dialect={dialect}\n{}", list_of(&pool)));
    }
    site.write("planned", site.ketama("plan stable"));
    let files = [&RECORDED_DIALECTS[..], &["planned"]].concat();
    output(under_valgrind("operations.php", &site).args(&files));
    let stored: Vec<_> = pool.iter().map(|server| keys_on(&server.address)).collect();
    let keys = numbered("key:", 31);
    for (turn, file) in files.iter().enumerate() {
        let owners = site.owners(file, &keys);
        for (key, owner) in
            keys.iter().map(|key| &**key).zip(&owners).chain([("beside", &owners[0])])
        {
            let place = pool.iter().position(|server| server.address == *owner).unwrap();
            assert!(stored[place].contains(&format!("{turn}.{key}")), "{file} {key}");
        }
    }
    assert_eq!(stored.iter().map(BTreeSet::len).sum::<usize>(), 32 * files.len());
}

#[test]
fn sockets_and_ipv6_addresses_are_reached() {
    let (site, address) = (Site::new(), free_address());
    std::fs::set_permissions(site.path(""), std::os::unix::fs::PermissionsExt::from_mode(0o777))
        .unwrap();
    let socket = site.path("socket").display().to_string();
    let mut on_socket = server_command("memcached");
    let mut on_socket = on_socket.args(["-s", &socket, "-u", "nobody"]).spawn().unwrap();
    eventually("the socket is made", || site.path("socket").exists());
    // An IPv4 server by its IPv6 address, since a container may have no ::1.
    let server = memcached(address.clone());
    site.write("pool", format!("{socket} 1\n[::ffff:{} 1\n", address.replace(':', "]:")));
    let mut run = php_with_memcached();
    let ran = run.arg(project("tests/attached/operations.php")).arg(site.path("pool")).output();
    on_socket.kill().and_then(|()| on_socket.wait()).unwrap();
    assert!(ran.as_ref().unwrap().status.success(), "{ran:?}");
    let owners = site.owners("pool", &numbered("key:", 31));
    let by_ipv6 = owners.iter().chain(&owners[..1]).filter(|owner| **owner != socket).count();
    assert_eq!(keys_on(&server.address).len(), by_ipv6);
}

#[test]
fn misuse_is_never_silent() {
    let printed = stdout(&mut under_valgrind("misuse.php", &Site::new()));
    let mut lines = printed.lines();
    let expected = [
        &[
            "cannot connect to \"a,b\"",
            "cannot connect to \"::1:80\"",
            "Ketama\\Exception: cannot attach",
        ][..],
        &["is ignored: this client follows a server file"; 9],
        &[
            "[[false,false,false,false,false,false,false,false,false,true],2,77]",
            "0 keys stray",
            r#"[true,300,[7],2,{"fingerprint":null,"problem":null}]"#,
            "[true,true]",
            "SORT_HOSTS",
            "constructor",
            "TypeError",
        ],
    ];
    for part in expected.concat() {
        assert!(lines.next().is_some_and(|line| line.contains(part)), "{part} in\n{printed}");
    }
    assert_eq!(lines.next(), None);
}

#[test]
fn without_php_memcached_both_ways_in_say_so() {
    let script = "var_dump(session_start()); try { Ketama\\attach(new stdClass, 'x'); } catch (Ketama\\Exception $e) { echo $e->getMessage(); }";
    let printed = stdout(php(&MODULE).args(["-dsession.save_handler=ketama", "-r", script]));
    assert_eq!(printed.matches("the memcached extension is not loaded").count(), 2, "{printed}");
    assert!(printed.contains("bool(false)"));
    assert!(!stdout(Command::new("readelf").arg("-d").arg(&*MODULE)).contains("libmemcached"));
}

#[test]
fn a_c_client_its_clones_and_its_pool_follow_the_file() {
    let (site, pool) = (Site::new(), start_pool(4));
    site.write("list", list_of(&pool));
    site.write("pool", site.ketama("plan list"));
    site.write("other", list_of(&pool[1..]));
    let mut pkg_config = Command::new("pkg-config");
    pkg_config.args(["--cflags", "--libs", "ketama-memcached"]);
    let flags = stdout(pkg_config.env("PKG_CONFIG_PATH", PREFIX.join("lib/pkgconfig")));
    let program = Program { directory: tempfile::tempdir().unwrap() };
    let mut compile = compiler(false);
    compile.arg(project("c-tests/attach.c")).arg("-o").arg(program.path()).arg("-pthread");
    let mut run = program.under_valgrind();
    if let Some(version) = other_version() {
        compile.arg("-isystem").arg(version.join("include")).arg("-L").arg(version.join("lib"));
        run.env(
            "LD_LIBRARY_PATH",
            std::env::join_paths([version.join("lib"), PREFIX.join("lib")]).unwrap(),
        );
    }
    output(compile.args(flags.split_whitespace()));
    let ran = output(run.arg(site.path("pool")).arg(site.path("other")));
    assert_eq!(text(&ran.stderr).matches("may not go where the server file says").count(), 4);
    assert_placed(&site, "pool", &pool, &numbered("key:", 300));

    for (is_cpp, language, standard) in [(false, "c", "-std=gnu99"), (true, "c++", "-std=c++11")] {
        let mut compile = compiler(is_cpp);
        compile
            .args(["-fsyntax-only", standard, "-x", language])
            .args(flags.split_whitespace().filter(|flag| flag.starts_with("-I")));
        output(compile.arg(PREFIX.join("include/ketama_memcached.h")));
    }
}

#[test]
fn a_server_is_given_up_at_the_failure_limit_as_the_stock_client_does() {
    let (site, pool) = (Site::new(), start_pool(2));
    site.write(
        "pool",
        format!("#ketama dialect=libmemcached\n{} 1\n{}", free_address(), list_of(&pool)),
    );
    let start = |(limit, client): (&str, &str)| {
        let mut php = php_with_memcached();
        php.arg(project("tests/attached/failures.php"))
            .arg(limit)
            .arg(site.path("pool"))
            .arg(client);
        php.stdout(std::process::Stdio::piped()).spawn().unwrap()
    };
    let runs = [("1", "stock"), ("1", "attached"), ("3", "stock"), ("3", "attached")].map(start);
    let told = runs.map(|run| text(&run.wait_with_output().unwrap().stdout));
    assert_eq!([&told[1], &told[3]], [&told[0], &told[2]]);
    assert!(told[2].split(' ').count() == told[0].split(' ').count() + 2, "{told:?}");
}

fn attach_with(module: &std::path::Path) -> String {
    let site = Site::new();
    site.write("pool", "127.0.0.1:1 1\n");
    let script = "try { Ketama\\attach($m = new Memcached, 'pool'); echo phpversion('memcached'), ' ', $m->getServerByKey('a')['port']; }
        catch (Ketama\\Exception $e) { echo $e->getMessage(); }";
    let mut php = php(&MODULE);
    php.args(["-dextension=igbinary", "-dextension=msgpack"])
        .arg(format!("-dextension={}", module.display()));
    stdout(php.args(["-r", script]).current_dir(site.path("")))
}

#[test]
fn any_php_memcached_3_is_accepted() {
    let directory = stdout(Command::new("php-config").arg("--extension-dir"));
    let module = std::fs::read(format!("{}/memcached.so", directory.trim())).unwrap();
    let own = stdout(php_with_memcached().args(["-r", "echo phpversion('memcached'), \"\\0\";"]));
    let place = module.windows(own.len()).position(|bytes| bytes == own.as_bytes()).unwrap();
    for (version, expected) in [("3.9.9", "3.9.9 1"), ("4.0.0", "4.0.0 is not supported")] {
        let site = Site::new();
        site.write(
            "memcached.so",
            [&module[..place], version.as_bytes(), &module[place + 5..]].concat(),
        );
        assert!(attach_with(&site.path("memcached.so")).contains(expected));
    }
}

fn a_php_memcached_that_is_laid_out_otherwise_is_refused() {
    let printed = attach_with(&other_version().unwrap().join("rearranged.so"));
    assert!(printed.contains("where the ketama extension does not look"), "{printed}");
}

#[test]
fn on_php_7_configure_says_to_keep_the_present_extension() {
    let site = Site::new();
    output(Command::new("cp").arg("-r").arg(project("php-ext/.")).arg(site.path("")));
    site.write(
        "old-php-config",
        "#!/bin/sh\n[ \"$1\" = --vernum ] && echo 70433 || php-config \"$@\"\n",
    );
    let script =
        "chmod +x old-php-config && phpize && ./configure --with-php-config=./old-php-config";
    let configured =
        Command::new("sh").args(["-c", script]).current_dir(site.path("")).output().unwrap();
    assert!(
        !configured.status.success()
            && text(&configured.stderr).contains("keep the ketama extension that you have")
    );
}

crate::again_with!(php_memcached_3_3 [
    super => an_application_and_its_sessions_are_adopted_and_grown,
    super => a_php_memcached_that_is_laid_out_otherwise_is_refused,
    crate::frameworks => a_persistent_client_is_attached_on_every_request_and_keeps_its_connections,
]);
crate::again_with!(libmemcached_1_0_18 [
    super => an_application_and_its_sessions_are_adopted_and_grown,
    super => only_a_dead_servers_keys_fail_over_and_they_come_back,
    super => a_server_is_given_up_at_the_failure_limit_as_the_stock_client_does,
    super => a_c_client_its_clones_and_its_pool_follow_the_file,
]);
