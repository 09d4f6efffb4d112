//! `cargo run --example sharded_client [--from OLD_FILE] FILE KEY [VALUE]` stores a value in the
//! memcached pool that `FILE` lists, or fetches one. An empty value deletes the key.

mod client;

use std::error::Error;

use client::ShardedClient;
use ketama::Ring;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let connect = |file| Ring::open(file).map(ShardedClient::connect);
    let (mut client, key, value) = match &arguments[..] {
        [flag, old, file, key, value @ ..] if flag == "--from" => {
            (connect(file)?.coming_from(Ring::open(old)?), key, value)
        }
        [file, key, value @ ..] => (connect(file)?, key, value),
        _ => return Err("usage: sharded_client [--from OLD_FILE] FILE KEY [VALUE]".into()),
    };
    match value.join(" ") {
        _ if value.is_empty() => println!("{}", client.get(key)?.ok_or("not found")?),
        value if value.is_empty() => client.delete(key)?,
        value => client.set(key, &value)?,
    }
    Ok(())
}
