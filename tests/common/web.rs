//! Web servers on loopback that answer with their own address, and nginx with the Lua module.

use std::path::Path;

use super::http::nginx_command;
use super::servers::{Daemon, free_address};

pub fn nginx(directory: &Path, configuration: &str, address: &str) -> Daemon {
    write_nginx_conf(directory, configuration);
    Daemon::start(&mut nginx_command(directory), address.to_owned())
}

/// With the settings that keep nginx inside its directory.
pub fn write_nginx_conf(directory: &Path, configuration: &str) {
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"));
    let settings = format!("http {{ access_log off; {}", paths.concat());
    let configuration =
        format!("master_process off;\n{}", configuration.replacen("http {", &settings, 1));
    std::fs::write(directory.join("nginx.conf"), configuration).unwrap();
}

/// Makes nginx find the module that is installed under `prefix`.
pub fn with_lua_paths(configuration: &str, prefix: &Path) -> String {
    let prefix = prefix.display();
    let paths = format!(
        "http {{ lua_package_path '{prefix}/share/lua/5.1/?.lua;;'; lua_package_cpath '{prefix}/lib/lua/5.1/?.so;;';"
    );
    configuration.replacen("http {", &paths, 1)
}

/// At /connection it answers with the number of requests that the connection has had.
pub fn origin(directory: &Path) -> Daemon {
    let address = free_address();
    let home = directory.join(address.replace(':', "-"));
    std::fs::create_dir(&home).unwrap();
    let configuration = format!(
        "events {{}} http {{ server {{ listen {address}; keepalive_requests 1000000;
            location / {{ return 200 {address}; }} location = /connection {{ return 200 $connection_requests; }} }} }}"
    );
    nginx(&home, &configuration, &address)
}
