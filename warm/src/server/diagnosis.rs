//! Why a server hangs up on `stats`: it is asked once in each other language that it may speak.

use super::connection::GREETING;
use crate::fault::Fault;
use crate::host::{Host, Socket};
use crate::time::seconds;

/// A request, the start of the answer that gives the server away, and what that makes it.
const QUESTIONS: [(&[u8], &[u8], Fault); 3] = [
    // The binary protocol's list of SASL mechanisms.
    (
        b"\x80\x20\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
        b"\x81\x20\0\0\0\0\0\0",
        Fault::NeedsSasl,
    ),
    // An empty ClientHello, which gets an alert.
    (b"\x16\x03\x01\0\x04\x01\0\0\0", b"\x15\x03", Fault::NeedsTls),
    (b"get ketama-warm:probe\r\n", b"END", Fault::Proxy),
];

/// All other sockets must be closed.
pub async fn diagnose(host: &mut impl Host, socket: Socket, address: &str) -> Fault {
    let greeting = GREETING.as_bytes();
    if answers(host, socket, address, greeting, b"STAT").await {
        return Fault::Closed;
    }
    for (request, telling, fault) in QUESTIONS {
        if answers(host, socket, address, request, telling).await {
            // A server that has only just come back answers `get` too.
            let is_back = answers(host, socket, address, greeting, b"STAT").await;
            return if is_back { Fault::Closed } else { fault };
        }
    }
    Fault::Closed
}

async fn answers(
    host: &mut impl Host,
    socket: Socket,
    address: &str,
    request: &[u8],
    telling: &[u8],
) -> bool {
    let deadline = host.now() + seconds(1);
    let mut answer = Vec::new();
    let mut ready = Vec::new();
    host.connect(socket, address);
    host.send(socket, request);
    while answer.len() < telling.len() && host.now() < deadline {
        host.wait(deadline, &mut ready).await;
        if ready.drain(..).any(|one| one == socket) && host.receive(socket, &mut answer).is_err() {
            break;
        }
    }
    host.close(socket);
    answer.starts_with(telling)
}
