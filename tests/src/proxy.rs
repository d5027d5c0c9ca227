//! A stretch of network on loopback that a test can cut, slow down, or make lie.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread::ThreadId;
use std::time::Duration;

/// Reads the next message of a server, and returns what its client is to get.
pub type Filter = fn(&mut TcpStream) -> io::Result<Vec<u8>>;

pub struct Proxy {
    pub address: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    target: String,
    cut: Option<String>,
    lets_requests_pass: bool,
    delay: Duration,
    /// What each thread that copies is holding back.
    held: HashMap<ThreadId, Vec<u8>>,
    server_speaks_first: bool,
    /// Each connection's first message, and its two sockets.
    connections: Vec<(String, Weak<[TcpStream; 2]>)>,
}

fn any_bytes(from: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes: Vec<u8> = vec![0; 16 << 10];
    match from.read(&mut bytes)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        count => Ok(bytes[..count].to_vec()),
    }
}

impl Proxy {
    pub fn start(target: &str) -> Self {
        Self::start_with(target, any_bytes)
    }

    /// For a server that speaks first. Each connection's first message counts as empty.
    pub fn start_for_greeter(target: &str) -> Self {
        let proxy = Self::start(target);
        proxy.state.lock().unwrap().server_speaks_first = true;
        proxy
    }

    pub fn start_with(target: &str, filter: Filter) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State { target: target.to_owned(), ..State::default() }));
        let shared = Arc::downgrade(&state);
        std::thread::spawn(move || {
            while let (Ok((client, _)), Some(state)) = (listener.accept(), shared.upgrade()) {
                std::thread::spawn(move || forward(&state, client, filter));
            }
        });
        Self { address, state }
    }

    pub fn set_target(&self, target: &str) {
        self.state.lock().unwrap().target = target.to_owned();
    }

    /// Each message takes half of this, one after the other.
    pub fn set_round_trip(&self, time: Duration) {
        self.state.lock().unwrap().delay = time / 2;
    }

    /// Holds back, both ways, the connections whose first message has this text.
    pub fn cut(&self, text: &str) {
        let mut state = self.state.lock().unwrap();
        (state.cut, state.lets_requests_pass) = (Some(text.to_owned()), false);
    }

    /// The same, but only for what the server sends.
    pub fn cut_replies(&self, text: &str) {
        let mut state = self.state.lock().unwrap();
        (state.cut, state.lets_requests_pass) = (Some(text.to_owned()), true);
    }

    /// Whether anything is being held back.
    pub fn is_holding(&self) -> bool {
        !self.held().is_empty()
    }

    /// The first message that is being held back on each connection, each way. A hang-up is empty.
    pub fn held(&self) -> Vec<Vec<u8>> {
        self.state.lock().unwrap().held.values().cloned().collect()
    }

    /// The first message of each open connection.
    pub fn greetings(&self) -> Vec<String> {
        let state = self.state.lock().unwrap();
        state
            .connections
            .iter()
            .filter(|it| it.1.strong_count() > 0)
            .map(|it| it.0.clone())
            .collect()
    }

    /// Hangs up on every client, and does not tell the server yet.
    pub fn drop_clients(&self) {
        let state = self.state.lock().unwrap();
        let open = state.connections.iter().filter_map(|(_, sockets)| sockets.upgrade());
        open.for_each(|sockets| drop(sockets[0].shutdown(Shutdown::Both)));
    }

    /// What was held back arrives.
    pub fn mend(&self) {
        self.state.lock().unwrap().cut = None;
    }

    /// Breaks the connections whose first message has this text, and loses what was held back.
    pub fn sever(&self, text: &str) {
        let state = self.state.lock().unwrap();
        let chosen = state.connections.iter().filter(|(first, _)| first.contains(text));
        chosen.filter_map(|(_, sockets)| sockets.upgrade()).for_each(|it| hang_up(&it));
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.sever("");
        self.mend();
        // Ends the listener's thread.
        drop(std::mem::take(&mut self.state));
        let _ = TcpStream::connect(&self.address);
    }
}

fn hang_up(sockets: &[TcpStream; 2]) {
    sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
}

fn forward(state: &Mutex<State>, mut client: TcpStream, filter: Filter) -> io::Result<()> {
    let server_speaks_first = state.lock().unwrap().server_speaks_first;
    let first = if server_speaks_first { Vec::new() } else { any_bytes(&mut client)? };
    let (text, target) = (String::from_utf8_lossy(&first), state.lock().unwrap().target.clone());
    let sockets = Arc::new([client, TcpStream::connect(target)?]);
    sockets.iter().try_for_each(|socket| socket.set_nodelay(true))?;
    state.lock().unwrap().connections.push((text.to_string(), Arc::downgrade(&sockets)));
    let pump = |from: usize, mut bytes: Vec<u8>, next: Filter| {
        wait_while_cut(state, &text, from == 1, &bytes);
        let mut copy = || -> io::Result<()> {
            let mut source = sockets[from].try_clone()?;
            loop {
                (&sockets[1 - from]).write_all(&bytes)?;
                let read = next(&mut source);
                wait_while_cut(state, &text, from == 1, read.as_deref().unwrap_or_default());
                bytes = read?;
            }
        };
        let _ = copy();
        hang_up(&sockets);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| pump(1, Vec::new(), filter));
        pump(0, first.clone(), any_bytes);
    });
    Ok(())
}

fn wait_while_cut(state: &Mutex<State>, text: &str, is_reply: bool, message: &[u8]) {
    let (thread, delay) = (std::thread::current().id(), state.lock().unwrap().delay);
    std::thread::sleep(delay);
    loop {
        let mut state = state.lock().unwrap();
        let is_cut = state.cut.as_ref().is_some_and(|cut| text.contains(cut));
        if !is_cut || (state.lets_requests_pass && !is_reply) {
            state.held.remove(&thread);
            return;
        }
        state.held.entry(thread).or_insert_with(|| message.to_vec());
        drop(state);
        std::thread::sleep(Duration::from_millis(10));
    }
}
