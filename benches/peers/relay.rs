//! A network on loopback: a relay before each server, which delays both directions.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use crate::servers::Daemon;

pub struct Relay {
    /// The options with which `ketama warm` goes through it.
    pub options: Vec<String>,
    is_over: Arc<AtomicBool>,
}

/// One end of a relayed connection. Its partner's place differs in the last bit.
struct End {
    stream: TcpStream,
    unsent: Vec<u8>,
}

impl Relay {
    pub fn new(servers: &[Daemon], round_trip: Duration) -> Self {
        let (is_over, mut options) = (Arc::<AtomicBool>::default(), Vec::new());
        let mut listeners = Vec::new();
        for server in servers.iter().filter(|_| !round_trip.is_zero()) {
            let listener = TcpListener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
            options.push(format!(
                "--connect-to={}={}",
                server.address,
                listener.local_addr().unwrap()
            ));
            listeners.push((listener, server.address.clone()));
        }
        let flag = is_over.clone();
        std::thread::spawn(move || serve(listeners, round_trip / 2, &flag));
        Self { options, is_over }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}

fn flush(end: &mut End) {
    while let Ok(count @ 1..) = end.stream.write(&end.unsent) {
        end.unsent.drain(..count);
        if end.unsent.is_empty() {
            return;
        }
    }
}

fn serve(mut listeners: Vec<(TcpListener, String)>, delay: Duration, is_over: &AtomicBool) {
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(1024));
    for (place, (listener, _)) in listeners.iter_mut().enumerate() {
        poll.registry().register(listener, Token(place), Interest::READABLE).unwrap();
    }
    let (mut ends, mut buffer) = (Vec::<Option<End>>::new(), vec![0; 256 << 10]);
    // What is due when, for which end. No bytes close it.
    let mut delayed = VecDeque::<(Instant, usize, Vec<u8>)>::new();
    while !is_over.load(Ordering::Relaxed) {
        // epoll itself counts in whole milliseconds.
        let wait =
            delayed.front().map_or(Duration::from_millis(50), |first| first.0 - Instant::now());
        let mut watched = libc::pollfd { fd: poll.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        let timeout = libc::timespec { tv_sec: 0, tv_nsec: wait.as_nanos() as _ };
        unsafe { libc::ppoll(&mut watched, 1, &timeout, std::ptr::null()) };
        let _ = poll.poll(&mut events, Some(Duration::ZERO));
        for Token(token) in events.iter().map(|event| event.token()) {
            let Some(place) = token.checked_sub(listeners.len()) else {
                while let Ok((near, _)) = listeners[token].0.accept() {
                    for mut stream in
                        [near, TcpStream::connect(listeners[token].1.parse().unwrap()).unwrap()]
                    {
                        let (token, both) = (
                            Token(listeners.len() + ends.len()),
                            Interest::READABLE | Interest::WRITABLE,
                        );
                        stream
                            .set_nodelay(true)
                            .and(poll.registry().register(&mut stream, token, both))
                            .unwrap();
                        ends.push(Some(End { stream, unsent: Vec::new() }));
                    }
                }
                continue;
            };
            let Some(end) = &mut ends[place] else { continue };
            if !end.unsent.is_empty() {
                flush(end);
            }
            loop {
                let count = match end.stream.read(&mut buffer) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    count => count.unwrap_or(0),
                };
                delayed.push_back((Instant::now() + delay, place ^ 1, buffer[..count].into()));
                if count == 0 {
                    ends[place] = None;
                    break;
                }
            }
        }
        while delayed.front().is_some_and(|first| first.0 <= Instant::now()) {
            let (_, place, bytes) = delayed.pop_front().unwrap();
            match &mut ends[place] {
                Some(end) if !bytes.is_empty() => {
                    end.unsent.extend(bytes);
                    flush(end);
                }
                end => *end = None,
            }
        }
    }
}
