//! Why a server hangs up on `stats`: it is asked once in each other language that it may speak.

use super::connection::GREETING;
use crate::fault::Fault;
use crate::host::{Host, Socket};
use crate::time::seconds;

/// A request, the start of the answer that gives the server away, and what that makes it.
const QUESTIONS: [(&[u8], &[u8], Fault); 4] = [
    // It was only a passing fault.
    (GREETING.as_bytes(), b"STAT", Fault::Closed),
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
    for (request, telling, fault) in QUESTIONS {
        let (deadline, mut answer, mut ready) = (host.now() + seconds(1), Vec::new(), Vec::new());
        host.connect(socket, address);
        host.send(socket, request);
        while answer.len() < telling.len() && host.now() < deadline {
            host.wait(deadline, &mut ready).await;
            if ready.drain(..).any(|one| one == socket)
                && host.receive(socket, &mut answer).is_err()
            {
                break;
            }
        }
        host.close(socket);
        if answer.starts_with(telling) {
            return fault;
        }
    }
    Fault::Closed
}
