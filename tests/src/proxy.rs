//! A stretch of network on loopback that a test can cut, or make lie.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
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
    is_holding: bool,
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

    /// Holds back, both ways, the connections whose first message has this text.
    pub fn cut(&self, text: &str) {
        self.state.lock().unwrap().cut = Some(text.to_owned());
    }

    /// Whether a cut has held anything back.
    pub fn is_holding(&self) -> bool {
        self.state.lock().unwrap().is_holding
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
        let mut copy = || -> io::Result<()> {
            let mut source = sockets[from].try_clone()?;
            loop {
                (&sockets[1 - from]).write_all(&bytes)?;
                let read = next(&mut source);
                wait_while_cut(state, &text);
                bytes = read?;
            }
        };
        wait_while_cut(state, &text);
        let _ = copy();
        hang_up(&sockets);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| pump(1, Vec::new(), filter));
        pump(0, first.clone(), any_bytes);
    });
    Ok(())
}

fn wait_while_cut(state: &Mutex<State>, text: &str) {
    while state.lock().unwrap().cut.as_ref().is_some_and(|cut| text.contains(cut)) {
        state.lock().unwrap().is_holding = true;
        std::thread::sleep(Duration::from_millis(10));
    }
}
