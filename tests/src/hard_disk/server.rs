//! As little of NBD as real clients need.

use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::Drive;
use super::queue::Reply;
use crate::MIB;
use crate::nbd::{DISCONNECT, FLUSH, OPT_GO, READ, REP_ACK, TRIM, WRITE, WRITE_ZEROES};

const OPT_INFO: u32 = 6;
const REP_INFO: u32 = 3;
const REP_UNSUPPORTED: u32 = 1 << 31 | 1;
/// It has flags, flushes, is rotational, discards, writes zeroes and takes several connections.
const EXPORT_FLAGS: u16 = 1 | 1 << 2 | 1 << 4 | 1 << 5 | 1 << 6 | 1 << 8;
const EINVAL: u32 = 22;

/// Serves until the drive is stopped, and then hangs up on all.
pub fn run(drive: &Drive, listener: &UnixListener) {
    thread::scope(|scope| {
        let mut sockets: Vec<Arc<UnixStream>> = Vec::new();
        for socket in listener.incoming().map_while(Result::ok).map(Arc::new) {
            if drive.queue.lock().unwrap().is_stopped {
                break;
            }
            sockets.push(socket.clone());
            scope.spawn(move || {
                let _ = serve(drive, &socket);
                let _ = socket.shutdown(Shutdown::Both);
            });
        }
        sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    });
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes: [u8; N] = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn negotiate(input: &mut impl Read, mut output: &UnixStream, size_bytes: u64) -> io::Result<()> {
    output.write_all(b"NBDMAGICIHAVEOPT\0\x03")?;
    take::<4>(input)?;
    loop {
        take::<8>(input)?;
        let option = u32::from_be_bytes(take(input)?);
        let length_bytes = u32::from_be_bytes(take(input)?);
        io::copy(&mut input.take(length_bytes.into()), &mut io::sink())?;
        let mut answer = |kind: u32, body: &[u8]| {
            let words = [option, kind, body.len() as u32].map(u32::to_be_bytes).concat();
            output.write_all(&[&0x0003_e889_0455_65a9_u64.to_be_bytes()[..], &words, body].concat())
        };
        if option != OPT_INFO && option != OPT_GO {
            answer(REP_UNSUPPORTED, &[])?;
            continue;
        }
        let export = [&[0, 0][..], &size_bytes.to_be_bytes(), &EXPORT_FLAGS.to_be_bytes()];
        answer(REP_INFO, &export.concat())?;
        answer(REP_ACK, &[])?;
        if option == OPT_GO {
            return Ok(());
        }
    }
}

fn serve(drive: &Drive, socket: &UnixStream) -> io::Result<()> {
    let (mut input, size_bytes) = (BufReader::new(socket), drive.file.metadata()?.len());
    negotiate(&mut input, socket, size_bytes)?;
    let to = Arc::new(Mutex::new(socket.try_clone()?));
    loop {
        take::<6>(&mut input)?;
        let command = u16::from_be_bytes(take(&mut input)?);
        let reply = Reply { to: to.clone(), cookie: take(&mut input)? };
        let start = u64::from_be_bytes(take(&mut input)?);
        let length_bytes = u32::from_be_bytes(take(&mut input)?);
        let bytes = start..start.saturating_add(length_bytes.into());
        let mut data: Vec<u8> = vec![0; if command == WRITE { length_bytes as usize } else { 0 }];
        input.read_exact(&mut data)?;
        let is_inside = bytes.end <= size_bytes;
        let mut acknowledged: Option<Reply> = None;
        match command {
            DISCONNECT => return Ok(()),
            FLUSH => drive.queue.lock().unwrap().add_flush(reply),
            READ if is_inside => drive.queue.lock().unwrap().reads.push_back((bytes, reply)),
            WRITE if is_inside => {
                drive.file.write_all_at(&data, start)?;
                acknowledged = drive.queue.lock().unwrap().add_write(bytes, reply);
            }
            WRITE_ZEROES if is_inside => {
                for at in bytes.clone().step_by(MIB as usize) {
                    drive.file.write_all_at(&vec![0; MIB.min(bytes.end - at) as usize], at)?;
                }
                acknowledged = drive.queue.lock().unwrap().add_write(bytes, reply);
            }
            TRIM if is_inside => acknowledged = Some(reply),
            _ => reply.send(EINVAL, &[]),
        }
        drive.work.notify_one();
        if let Some(reply) = acknowledged {
            reply.send(0, &[]);
        }
    }
}
