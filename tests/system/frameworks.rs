//! The manual's recipes for Symfony, Laravel and WordPress's kind of drop-in, under PHP-FPM.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::common::cache::{Connection, keys_on, start_pool};
use crate::common::extension::{fpm, fpm_request, loading_with_memcached};
use crate::common::project;
use crate::common::story::Site;

#[test]
pub fn a_persistent_client_is_attached_on_every_request_and_keeps_its_connections() {
    for framework in ["symfony", "laravel", "wordpress"] {
        let (site, pool) = (Site::new(), start_pool(4));
        let mut modules = loading_with_memcached(true);
        modules
            .extend(["mbstring", "ctype", "tokenizer"].map(|name| format!("-dextension={name}")));
        let worker = fpm(&site.path(""), &modules, "pm.max_children=1");
        let servers = pool[..3].iter().map(|one| &*one.address).collect::<Vec<_>>().join(",");
        let request = |file: &str| -> Value {
            let query = format!("framework={framework}&servers={servers}{file}");
            let page = fpm_request(&worker, &project("tests/attached/frameworks.php"), &query);
            serde_json::from_str(&page)
                .unwrap_or_else(|_| panic!("{framework}: {page}{}", site.read("php.log")))
        };
        let take_placement = || -> Vec<BTreeSet<String>> {
            let mut placement: Vec<_> =
                pool.iter().map(|server| keys_on(&server.address)).collect();
            // Symfony keeps its keys' prefix there, and would draw another.
            placement.iter_mut().for_each(|keys| keys.retain(|key| key != ":"));
            for (server, keys) in pool.iter().zip(&placement) {
                let mut connection = Connection::to(&server.address);
                keys.iter().for_each(|key| drop(connection.ask(&format!("delete {key}"))));
            }
            placement
        };
        // Symfony draws that prefix from Base64's letters, and a dump escapes the plus.
        for server in &pool {
            Connection::to(&server.address).set(":", "s:6:\"a+b+c:\";");
        }
        let unattached = json!({"fingerprint": null, "problem": null});
        assert_eq!(request(""), unattached);
        let stock = take_placement();
        assert_eq!(
            stock.iter().flatten().all(|key| key.contains("a+b+c:")),
            framework == "symfony"
        );

        site.write("list", &servers);
        site.adopt("list --from libmemcached", "pool");
        let file = format!("&file={}", site.path("pool").display());
        let status = |name| json!({"fingerprint": site.ring(name).fingerprint(), "problem": null});
        assert_eq!(request(&file), status("pool"));
        assert_eq!(take_placement(), stock, "{framework}");

        site.plan_growth("pool", &pool[3].address, "grown");
        site.write("pool", site.read("grown"));
        request(&file);
        let mut watcher = Connection::to(&pool[0].address);
        let connections = watcher.stat("total_connections");
        (0..3).for_each(|_| assert_eq!(request(&file), status("grown")));
        assert_eq!(watcher.stat("total_connections"), connections, "{framework}");
        // A framework adds to the keys, so they are read back from the servers.
        for (server, held) in pool.iter().zip(take_placement()) {
            let owners = site.owners("grown", &Vec::from_iter(held));
            assert_eq!(BTreeSet::from_iter(&owners), [&server.address].into(), "{framework}");
        }

        site.write("pool", "#ketama dialect=nonsense\n");
        let kept = request(&file);
        assert!(
            kept["fingerprint"] == status("grown")["fingerprint"]
                && kept["problem"].to_string().contains("nonsense")
        );

        // The recipe is taken out again. Laravel gives no sign of that, so its workers must be restarted.
        if framework != "laravel" {
            take_placement();
            assert_eq!(request(""), unattached);
            assert_eq!(take_placement(), stock, "{framework}");
        }
    }
}

#[test]
fn the_manual_quotes_the_recipes_whole() {
    let page = std::fs::read_to_string(project("docs/php-memcached.md")).unwrap();
    for entry in std::fs::read_dir(project("examples/frameworks")).unwrap() {
        let recipe = std::fs::read_to_string(entry.unwrap().path()).unwrap();
        assert!(page.contains(recipe.strip_prefix("<?php\n\n").unwrap()), "{recipe}");
    }
}
