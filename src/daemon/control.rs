//! The daemon's side of the control socket. It admits only root, its own user and the store's owner.

use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rustix::net::RecvFlags;

use super::account::Account;
use super::reply::Reply;
use super::state::{Daemon, End};
use super::wire::{self, Answer, Call, Failure, SocketName};
use super::{Context, Request, echo, events, remount, spawn, stale};
use crate::error::{Doing, Error, Result};
use crate::fs::Stale;
use crate::pack::Access;
use crate::store::Store;
use crate::upkeep::{Progress, scrub};

const REPORT_EVERY: Duration = Duration::from_millis(100);

/// How long a send may block, so that a suspended command does not hold the daemon up.
const SEND_PATIENCE: Duration = Duration::from_secs(10);

/// How long the kernel gets to close the last files of a mount that has gone.
const CLOSE_PATIENCE: Duration = Duration::from_secs(3);

pub fn listen(daemon: &Arc<Daemon>, device: OwnedFd) -> Result<()> {
    let folder = &daemon.opener.folder;
    let name = SocketName {
        store: folder.key()?,
        mount: daemon.mount.device.clone(),
        nonce: format!(
            "{:016x}{:.16}",
            jiff::Timestamp::now().as_microsecond(),
            crate::pack::StoreId::random()?.to_string()
        ),
    };
    let listener =
        name.address().and_then(|address| UnixListener::bind_addr(&address)).doing("open", "the control socket")?;
    let daemon = Arc::clone(daemon);
    let admitted = [0, folder.owner()?, rustix::process::geteuid().as_raw()];
    let accept = move |stream: UnixStream| {
        if !wire::peer_uid(&stream).is_ok_and(|uid| admitted.contains(&uid)) {
            let why = "permission denied; a store admits only its owner and root";
            return drop(wire::send(&stream, &Answer::Failed(Failure::Other(why.to_owned()))));
        }
        // A command right after `umount` can come before the FUSE threads have noticed. It must wait for the end, and
        // not begin work that the end would stop.
        if events::is_disconnected(&device) {
            daemon.end(End::Unmounted);
        }
        let daemon = Arc::clone(&daemon);
        let stream = Arc::new(stream);
        let served = Arc::clone(&stream);
        if let Err(error) = spawn("request", move || drop(serve(&daemon, &served))) {
            drop(wire::send(&stream, &Answer::Failed((&error).into())));
        }
    };
    let accept_all =
        move || listener.incoming().for_each(|stream| stream.map_or_else(|_| thread::sleep(REPORT_EVERY), &accept));
    spawn("control", accept_all)
}

fn serve(daemon: &Daemon, stream: &UnixStream) -> std::io::Result<()> {
    stream.set_write_timeout(Some(SEND_PATIENCE))?;
    let call = serde_json::from_slice(&wire::receive_call(stream)?);
    // A command whose connection closes before this answer knows that nothing was done, and tries again.
    let say_begun = || wire::send(stream, &Answer::Progress(Progress::default()));
    let finish = |outcome: Result<Reply>| wire::send(stream, &answer(&outcome));
    match call {
        Ok(Call::Perform(ref request)) if let Request::BeginEncrypting(unlocked) = &**request => {
            say_begun()?;
            finish(remount::begin_encrypting(daemon, unlocked).and_then(|()| Reply::of(&())))
        }
        Ok(Call::Perform(ref request)) if let Request::ChangeVolumes(change, caller) = &**request => {
            say_begun()?;
            let begin = || remount::change_volumes(daemon, change, caller);
            finish(request.require_same_folders().and_then(|()| Reply::of(&begin()?)))
        }
        Ok(Call::Perform(request)) => {
            // The daemon waits for `work` before it exits, so an answer that is sent inside it is never cut off.
            let sent = daemon.work(|store| {
                say_begun()?;
                finish(echo::echoing(stream, || perform(daemon, store, *request, stream)))
            });
            sent.unwrap_or_else(|| wire::send(stream, &Answer::Ending))
        }
        Ok(Call::AwaitEnd) => {
            let mut waiting = daemon.waiting.lock();
            waiting.retain(|stream| !has_hung_up(stream));
            say_begun()?;
            waiting.push(stream.try_clone()?);
            drop(waiting);
            if wire::receive_call(stream)?.is_empty() { Ok(()) } else { end_unless_used(daemon, stream) }
        }
        Ok(Call::IsEnding) => {
            wire::send(stream, &if daemon.is_ending() { Answer::Ending } else { Answer::Done(Reply::default()) })
        }
        Ok(Call::Remount { is_writable, degraded }) => {
            let access = if is_writable { Access::ReadWrite } else { Access::ReadOnly };
            finish(remount::remount(daemon, access, degraded).map(|()| Reply::default()))
        }
        Ok(Call::Status) => match daemon.served.store() {
            Some(store) => finish(Reply::of(&daemon.served.activity.status(&store))),
            None => wire::send(stream, &Answer::Ending),
        },
        Ok(Call::WhichStore) => finish(Reply::of(&daemon.opener.folder.path.as_os_str().as_encoded_bytes())),
        Err(_) => wire::send(
            stream,
            &Answer::Failed(Failure::Other(
                "the daemon is of an older version of mendfs; unmount, and mount again".to_owned(),
            )),
        ),
    }
}

/// Ends the daemon after a command has unmounted, unless files are still open. The kernel does not end it while another
/// namespace has a copy of the mount.
fn end_unless_used(daemon: &Daemon, stream: &UnixStream) -> std::io::Result<()> {
    let deadline = Instant::now() + CLOSE_PATIENCE;
    while !daemon.is_ending() && daemon.served.store().is_some_and(|store| store.fs.is_in_use()) {
        if Instant::now() > deadline {
            let why = format!(
                "{} is unmounted here, but in use in another mount namespace by {}; the store is released when that \
                 namespace ends, or by `kill {}`",
                daemon.mount.dir.display(),
                daemon.mount.who_uses(),
                std::process::id()
            );
            return wire::send(stream, &Answer::Failed(Failure::InUse(why)));
        }
        thread::sleep(REPORT_EVERY);
    }
    daemon.end(End::Asked);
    Ok(())
}

pub fn answer(outcome: &Result<Reply>) -> Answer {
    match outcome {
        Ok(value) => Answer::Done(value.clone()),
        Err(error) => Answer::Failed(error.into()),
    }
}

fn perform(daemon: &Daemon, store: &Store, request: Request, stream: &UnixStream) -> Result<Reply> {
    request.require_same_folders()?;
    if matches!(request, Request::UnlockSnapshots(_)) {
        let dir = daemon.mount.dir.display();
        return Err(Error::InUse(format!(
            "a snapshot is unlocked only while its store is not mounted; unmount {dir} first"
        )));
    }
    let task = request.task_name().map(|name| daemon.served.activity.begin(name));
    if request.needs_mappings() {
        daemon.collect_mappings();
    }
    let starts_scrub = request.is_scrub() && !store.is_scrubbing();
    let mut reported = Instant::now();
    let mut watch = |progress| {
        task.iter().for_each(|task| task.note(progress));
        if reported.elapsed() > REPORT_EVERY {
            reported = Instant::now();
            if has_hung_up(stream) || wire::send(stream, &Answer::Progress(progress)).is_err() {
                return Err(Error::Stopped);
            }
        }
        daemon.go_on()
    };
    let mut send_page = |page| {
        wire::send(stream, &Answer::Paths(page)).map_err(|_| {
            // A part of the line may have gone out, so the command could parse nothing that follows. Close our side.
            drop(stream.shutdown(Shutdown::Write));
            Error::Stopped
        })
    };
    let account = Account::begin(&request);
    let changes_tree = request.changes_tree();
    let work = |stale: &dyn Fn(Stale)| {
        request.perform(store, Context { publisher: &daemon.publisher, pages: &mut send_page, stale }, &mut watch)
    };
    let outcome = if starts_scrub {
        scrub::afresh(store, || work(&drop))
    } else if changes_tree {
        stale::telling_the_kernel(daemon, &store.fs, work)
    } else {
        work(&drop)
    };
    if let Some(event) = account.and_then(|account| account.end(store, &outcome)) {
        daemon.served.activity.remember(event);
    }
    outcome
}

fn has_hung_up(stream: &UnixStream) -> bool {
    rustix::net::recv(stream, &mut [0; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT) != Err(rustix::io::Errno::AGAIN)
}
