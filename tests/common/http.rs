//! Asking a real proxy on loopback which server it chooses.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use super::servers::{Daemon, server_command};

/// The body of the answer.
pub fn exchange(address: &str, request: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer.split_once("\r\n\r\n").unwrap_or_else(|| panic!("{request}: {answer}")).1.to_owned()
}

pub fn get(address: &str, target: &str) -> String {
    exchange(address, &format!("GET {target} HTTP/1.0\r\n\r\n"))
}

pub fn haproxy(directory: &Path, configuration: &str, address: &str) -> Daemon {
    fs::write(directory.join("haproxy.cfg"), configuration).unwrap();
    let mut haproxy = server_command("haproxy");
    haproxy.args(["-db", "-f", "haproxy.cfg"]).current_dir(directory);
    Daemon::start(
        haproxy.stderr(fs::File::create(directory.join("haproxy.log")).unwrap()),
        address.to_owned(),
    )
}

/// nginx on the directory's nginx.conf, with nothing written elsewhere.
pub fn nginx_command(directory: &Path) -> std::process::Command {
    let mut nginx = server_command("nginx");
    nginx.arg("-p").arg(directory).args([
        "-c",
        "nginx.conf",
        "-e",
        "error.log",
        "-g",
        "daemon off; pid nginx.pid;",
    ]);
    nginx
}
