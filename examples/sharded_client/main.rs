//! `cargo run --example sharded_client FILE KEY [VALUE]` stores a value in the memcached pool that
//! `FILE` lists, or fetches one.

mod client;

use std::error::Error;

use client::ShardedClient;
use ketama::Ring;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [file, key, value] => ShardedClient::connect(Ring::open(file)?).set(key, value)?,
        [file, key] => {
            println!("{}", ShardedClient::connect(Ring::open(file)?).get(key)?.ok_or("not found")?)
        }
        _ => return Err("usage: sharded_client FILE KEY [VALUE]".into()),
    }
    Ok(())
}
