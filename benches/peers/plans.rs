//! What one step of a plan for replicas takes, beside the whole plan.

use ketama::ServerFile;

use crate::timing::Race;

pub fn steps() {
    let line = |server: usize| format!("s{server}:7000 {}\n", [1, 100][server % 2]);
    let list = format!("#ketama dialect=libketama\n{}", String::from_iter((0..100).map(line)));
    let start = ServerFile::new("", list);
    let step = |file: &ServerFile, bound: f64| file.plan_for_replicas(None, bound, 2).unwrap();
    let second = ServerFile::new("", step(&start, 0.005).text);
    let mut race = Race::default();
    race.time("the whole plan", 1, || step(&start, 1.0));
    race.time("the first step of 0.5%", 1, || step(&start, 0.005));
    race.time("the second", 1, || step(&second, 0.005));
    race.run("Planning two replicas on 100 servers with weights of 1 and 100");
}
