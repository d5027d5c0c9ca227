//! A small NBD client that, unlike real ones, sends whatever it is told to.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::{MIB, PATIENCE};

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISCONNECT: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const WRITE_ZEROES: u16 = 6;

pub const FUA: u16 = 1;
pub const NO_HOLE: u16 = 2;

pub const CAN_MULTI_CONN: u16 = 1 << 8;

pub const OPT_GO: u32 = 7;
pub const REP_ACK: u32 = 1;
const REP_INFO: u32 = 3;
const REP_ERROR: u32 = 1 << 31;

pub const EPERM: Failure = Failure::Code(1);
pub const EIO: Failure = Failure::Code(5);
pub const EINVAL: Failure = Failure::Code(22);
pub const ENOSPC: Failure = Failure::Code(28);
pub const ESHUTDOWN: Failure = Failure::Code(108);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Code(u32),
    HungUp,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        assert_ne!(error.kind(), io::ErrorKind::WouldBlock, "the server does not answer");
        Self::HungUp
    }
}

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub command: u16,
    pub flags: u16,
    pub offset_bytes: u64,
    pub length_bytes: u64,
}

impl Request {
    pub fn new(command: u16, offset_bytes: u64, length_bytes: u64) -> Self {
        Self { command, flags: 0, offset_bytes, length_bytes }
    }

    pub fn with(self, flags: u16) -> Self {
        Self { flags, ..self }
    }
}

pub struct Nbd {
    stream: UnixStream,
    next_cookie: u64,
    /// The bytes of data that each unanswered request expects.
    in_flight: HashMap<u64, u64>,
}

impl Nbd {
    /// Takes the server's greeting, and answers it with these flags.
    pub fn greet(socket: &Path, client_flags: u32) -> Outcome<Self> {
        Self::greet_over(UnixStream::connect(socket)?, client_flags)
    }

    pub fn greet_tcp(address: &str, client_flags: u32) -> Outcome<Self> {
        // Only calls that any stream socket takes are made.
        Self::greet_over(OwnedFd::from(TcpStream::connect(address)?).into(), client_flags)
    }

    fn greet_over(stream: UnixStream, client_flags: u32) -> Outcome<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut client = Self { stream, next_cookie: 0, in_flight: HashMap::new() };
        assert_eq!(client.take(18)?, b"NBDMAGICIHAVEOPT\0\x03");
        client.put(&client_flags.to_be_bytes())?;
        Ok(client)
    }

    pub fn connect(socket: &Path, export: &str) -> Outcome<Self> {
        let mut client = Self::greet(socket, 3)?;
        match client.option(OPT_GO, &Self::naming(export))?.pop() {
            Some((kind, _)) if kind != REP_ACK => Err(Failure::Code(kind)),
            _ => Ok(client),
        }
    }

    /// An export's size in bytes, and its flags.
    pub fn describe(socket: &Path, export: &str) -> Outcome<(u64, u16)> {
        let replies = Self::greet(socket, 3)?.option(OPT_GO, &Self::naming(export))?;
        let found = replies.iter().find_map(|reply| match (reply.0, &reply.1[..]) {
            (REP_INFO, &[0, 0, ref size @ .., high, low]) => {
                Some((u64::from_be_bytes(size.try_into().ok()?), u16::from_be_bytes([high, low])))
            }
            _ => None,
        });
        found.ok_or(Failure::Code(replies[replies.len() - 1].0))
    }

    /// The data of an `INFO` or `GO` option.
    pub fn naming(export: &str) -> Vec<u8> {
        [&(export.len() as u32).to_be_bytes(), export.as_bytes(), &[0, 0]].concat()
    }

    pub(crate) fn clone_socket(&self) -> io::Result<UnixStream> {
        self.stream.try_clone()
    }

    pub fn put(&mut self, bytes: &[u8]) -> Outcome {
        Ok(self.stream.write_all(bytes)?)
    }

    pub fn take(&mut self, length_bytes: u64) -> Outcome<Vec<u8>> {
        let mut bytes: Vec<u8> = vec![0; length_bytes as usize];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub fn take_number(&mut self, length_bytes: u64) -> Outcome<u64> {
        Ok(self.take(length_bytes)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn send_option(&mut self, option: u32, data: &[u8]) -> Outcome {
        let numbers = [option, data.len() as u32].map(u32::to_be_bytes).concat();
        self.put(&[b"IHAVEOPT", &numbers[..], data].concat())
    }

    /// Returns the kind and the data of each reply.
    pub fn option(&mut self, option: u32, data: &[u8]) -> Outcome<Vec<(u32, Vec<u8>)>> {
        self.send_option(option, data)?;
        let mut replies: Vec<(u32, Vec<u8>)> = Vec::new();
        while replies.last().is_none_or(|&(kind, _)| kind != REP_ACK && kind < REP_ERROR) {
            assert_eq!(self.take_number(8)?, 0x0003_e889_0455_65a9);
            assert_eq!(self.take_number(4)?, u64::from(option));
            let (kind, length_bytes) = (self.take_number(4)?, self.take_number(4)?);
            replies.push((kind as u32, self.take(length_bytes)?));
        }
        Ok(replies)
    }

    /// Returns the request's cookie.
    pub fn send(&mut self, request: Request, data: &[u8]) -> Outcome<u64> {
        let Request { command, flags, offset_bytes, length_bytes } = request;
        self.next_cookie += 1;
        self.in_flight.insert(self.next_cookie, if command == READ { length_bytes } else { 0 });
        let parts: [&[u8]; 6] = [
            &0x2560_9513_u32.to_be_bytes(),
            &[flags, command].map(u16::to_be_bytes).concat(),
            &self.next_cookie.to_be_bytes(),
            &offset_bytes.to_be_bytes(),
            &u32::try_from(length_bytes).expect("a length has 32 bits").to_be_bytes(),
            data,
        ];
        self.put(&parts.concat()).map(|()| self.next_cookie)
    }

    /// The cookie and the result of the next reply.
    pub fn receive(&mut self) -> Outcome<(u64, Outcome<Vec<u8>>)> {
        assert_eq!(self.take_number(4)?, 0x6744_6698);
        let (code, cookie) = (self.take_number(4)? as u32, self.take_number(8)?);
        let length_bytes = self.in_flight.remove(&cookie).expect("a reply has a request");
        Ok((
            cookie,
            if code == 0 { Ok(self.take(length_bytes)?) } else { Err(Failure::Code(code)) },
        ))
    }

    pub fn call(&mut self, request: Request, data: &[u8]) -> Outcome<Vec<u8>> {
        let sent = self.send(request, data)?;
        let (answered, result) = self.receive()?;
        assert_eq!(answered, sent);
        result
    }

    pub fn read(&mut self, offset_bytes: u64, length_bytes: u64) -> Outcome<Vec<u8>> {
        self.call(Request::new(READ, offset_bytes, length_bytes), &[])
    }

    pub fn read_all(&mut self, bytes: Range<u64>) -> Outcome<Vec<u8>> {
        let starts = bytes.clone().step_by(MIB as usize);
        let parts = starts.map(|start| self.read(start, MIB.min(bytes.end - start)));
        Ok(parts.collect::<Outcome<Vec<Vec<u8>>>>()?.concat())
    }

    pub fn write(&mut self, offset_bytes: u64, data: &[u8]) -> Outcome {
        self.call(Request::new(WRITE, offset_bytes, data.len() as u64), data).map(drop)
    }

    pub fn flush(&mut self) -> Outcome {
        self.call(Request::new(FLUSH, 0, 0), &[]).map(drop)
    }
}
