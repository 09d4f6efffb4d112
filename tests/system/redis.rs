//! A plan applied to a real Redis Cluster on loopback.

use std::collections::HashMap;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use crate::common::command::{file, ketama, report};
use crate::common::servers::{Daemon, free_address};
use crate::common::{input, stdout};

/// The answers to some commands, one a line.
fn ask(address: &str, commands: &str) -> String {
    let mut client = Command::new("redis-cli");
    stdout(
        client
            .args(["-h", "127.0.0.1", "-p", &address["127.0.0.1:".len()..]])
            .stdin(input(commands)),
    )
}

#[test]
fn a_fourth_master_takes_three_runs_of_slots() {
    let directory = tempfile::tempdir().unwrap();
    let start = |(address, bus): (String, String)| {
        let [port, bus] = [&address, &bus].map(|address| address.replace("127.0.0.1:", ""));
        let mut redis = Command::new("redis-server");
        redis.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port,
            "--cluster-port",
            &bus,
            "--cluster-enabled",
            "yes",
            "--save",
            "",
        ]);
        (
            Daemon::start(
                redis.args(["--cluster-config-file", &port]).current_dir(&directory),
                address,
            ),
            format!("127.0.0.1 {port} {bus}"),
        )
    };
    let nodes = [(); 4].map(|()| start((free_address(), free_address())));
    let addresses = nodes.each_ref().map(|node| node.0.address.as_str());
    for (address, slots) in addresses.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
        ask(address, &format!("CLUSTER ADDSLOTSRANGE {slots}\nCLUSTER MEET {}", nodes[3].1));
    }
    let has_settled = |address: &&str| {
        let state = ask(address, "CLUSTER INFO\nCLUSTER NODES");
        state.contains("cluster_state:ok") && state.matches("master").count() == 4
    };
    assert!(
        (0..300)
            .any(|_| addresses.iter().all(has_settled)
                || (sleep(Duration::from_millis(100)), false).1)
    );

    let import =
        || file(stdout(ketama("import", "-").stdin(input(ask(addresses[3], "CLUSTER NODES")))));
    let keys: Vec<String> = (0..60).map(|key| format!("key:{key}")).collect();
    let at_their_masters = |list: &tempfile::NamedTempFile, command: &dyn Fn(&str) -> String| {
        let found = stdout(ketama("lookup", list).args(&keys));
        found
            .lines()
            .map(|line| line.split_once('\t').unwrap())
            .map(|(key, address)| ask(address, &command(key)))
            .collect::<String>()
    };
    let old = import();
    assert_eq!(at_their_masters(&old, &|key| format!("SET {key} {key}")), "OK\n".repeat(60));

    let new = file(stdout(ketama("plan", &old).arg("-").stdin(input(addresses.join("\n")))));
    let ranges = report(ketama("diff", &old).arg(new.path()).arg("--ranges"))["ranges"].take();
    assert_eq!(ranges.as_array().unwrap().len(), 3);
    let ids: HashMap<&str, String> =
        addresses.map(|address| (address, ask(address, "CLUSTER MYID").trim().to_owned())).into();
    let slots_of_keys = ask(
        addresses[0],
        &keys.iter().map(|key| format!("CLUSTER KEYSLOT {key}\n")).collect::<String>(),
    );
    for range in ranges.as_array().unwrap() {
        let [from, to] = ["from", "to"].map(|end| range[end].as_str().unwrap());
        let slots = range["first_slot"].as_u64().unwrap()..=range["last_slot"].as_u64().unwrap();
        let set = |address: &str, state: &str, node: &str| {
            let commands: String = slots
                .clone()
                .map(|slot| format!("CLUSTER SETSLOT {slot} {state} {}\n", ids[node]))
                .collect();
            assert!(ask(address, &commands).lines().all(|answer| answer == "OK"));
        };
        set(to, "IMPORTING", from);
        set(from, "MIGRATING", to);
        for (key, _) in keys
            .iter()
            .zip(slots_of_keys.lines())
            .filter(|(_, slot)| slots.contains(&slot.parse().unwrap()))
        {
            assert_eq!(
                ask(from, &format!("MIGRATE {} {key} 0 5000", to.replace(':', " "))),
                "OK\n"
            );
        }
        [to, from].into_iter().for_each(|address| set(address, "NODE", to));
    }
    assert_eq!(at_their_masters(&new, &|key| format!("GET {key}")), keys.join("\n") + "\n");
    assert_eq!(report(ketama("diff", &new).arg(import().path()))["moved"], 0.0);
}
