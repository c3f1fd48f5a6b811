//! Lines gather in memory, and one thread writes them to the file in batches.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::mem;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use leastwise_base::Timestamp;
use parking_lot::{Condvar, Mutex};
use serde::Serialize;
use tokio::sync::oneshot;

use crate::record::EventLine;
use crate::{Actor, Event, Origin, RequestLine};

/// How long a line waits for others to share its write.
const BATCH_WINDOW: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// With this much unwritten, new calls are refused. The calls in flight have as much room again.
const BACKLOG_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the audit log can't be written")]
pub struct Unwritable;

/// The writing end of the log. The thread finishes the backlog and ends when this is dropped.
pub struct AuditLog {
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    batch: Mutex<Batch>,
    wake: Condvar,
    failing: AtomicBool,
}

#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    waiters: Vec<oneshot::Sender<()>>,
    sync: bool,
    closed: bool,
}

impl AuditLog {
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut file =
            OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
        end_torn_line(&mut file)?;
        let shared = Arc::<Shared>::default();
        let writer = Arc::clone(&shared);
        std::thread::Builder::new().name("audit".into()).spawn(move || writer.run(file))?;
        Ok(Self { shared })
    }

    /// Whether a line would reach the file. Calls are refused while it wouldn't.
    pub fn check(&self) -> Result<(), Unwritable> {
        if self.shared.failing.load(Ordering::Relaxed) { Err(Unwritable) } else { Ok(()) }
    }

    pub fn request(&self, line: &RequestLine<'_>) {
        self.append(line);
    }

    /// Logs an event that changes nothing in the store.
    pub fn event(&self, ts: Timestamp, event: &Event<'_>, origin: Option<Origin>, actor: &Actor) {
        self.append(&EventLine { ts, event, event_id: None, origin, actor });
    }

    /// Waits until every line so far is in the file, where it survives a crash of this process.
    pub async fn written(&self) -> Result<(), Unwritable> {
        self.flush(false).await
    }

    /// Waits until every line so far is on the disk, where it survives a power cut.
    pub async fn synced(&self) -> Result<(), Unwritable> {
        self.flush(true).await
    }

    pub(crate) fn append(&self, line: &(impl Serialize + ?Sized)) {
        let mut batch = self.shared.batch.lock();
        let waiting = batch.bytes.len();
        if waiting > BACKLOG_BYTES {
            self.shared.failing.store(true, Ordering::Relaxed);
        }
        if waiting > 2 * BACKLOG_BYTES {
            return;
        }
        serde_json::to_writer(&mut batch.bytes, line).expect("a record is plain data");
        batch.bytes.push(b'\n');
        if waiting == 0 {
            self.shared.wake.notify_one();
        }
    }

    async fn flush(&self, sync: bool) -> Result<(), Unwritable> {
        let (done, outcome) = oneshot::channel();
        {
            let mut batch = self.shared.batch.lock();
            batch.waiters.push(done);
            batch.sync |= sync;
        }
        self.shared.wake.notify_one();
        outcome.await.map_err(|_| Unwritable)
    }
}

impl Drop for AuditLog {
    fn drop(&mut self) {
        self.shared.batch.lock().closed = true;
        self.shared.wake.notify_one();
    }
}

impl Shared {
    fn run(&self, mut file: File) {
        let mut batch = Batch::default();
        while !batch.closed {
            self.gather(&mut batch);
            let outcome = write(&mut file, &mut batch.bytes)
                .and_then(|()| if batch.sync { file.sync_data() } else { Ok(()) });
            let was_failing = self.failing.swap(outcome.is_err(), Ordering::Relaxed);
            match outcome {
                Ok(()) => batch.waiters.drain(..).for_each(|waiter| _ = waiter.send(())),
                Err(error) => {
                    if !was_failing {
                        tracing::error!("the audit log can't be written; refusing calls: {error}");
                    }
                    batch.waiters.clear();
                    std::thread::sleep(RETRY_PAUSE);
                }
            }
        }
    }

    /// Waits for work and moves it into `batch`, unless that still holds bytes to try again.
    fn gather(&self, batch: &mut Batch) {
        let mut shared = self.batch.lock();
        if batch.bytes.is_empty() {
            let unhurried = |batch: &mut Batch| batch.waiters.is_empty() && !batch.closed;
            self.wake.wait_while(&mut shared, |batch| batch.bytes.is_empty() && unhurried(batch));
            self.wake.wait_while_for(&mut shared, unhurried, BATCH_WINDOW);
            mem::swap(&mut batch.bytes, &mut shared.bytes);
            batch.waiters = mem::take(&mut shared.waiters);
            batch.sync = mem::take(&mut shared.sync);
        } else {
            // Their lines can't be written before these are.
            shared.waiters.clear();
        }
        batch.closed = shared.closed;
    }
}

/// Writes `bytes`, leaving in it whatever the file didn't take.
fn write(file: &mut File, bytes: &mut Vec<u8>) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => drop(bytes.drain(..count)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// A crash may have left half a line, which must not swallow the next one.
fn end_torn_line(file: &mut File) -> io::Result<()> {
    let mut last = [b'\n'];
    if let Some(offset) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last, offset)?;
    }
    if last != [b'\n'] { file.write_all(b"\n") } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_torn_line_does_not_swallow_the_next() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("audit.jsonl");
        std::fs::write(&path, "{\"ts\":").unwrap();

        let log = AuditLog::open(&path).unwrap();
        log.append("next");
        log.written().await.unwrap();

        assert_eq!(std::fs::read_to_string(&path).unwrap(), "{\"ts\":\n\"next\"\n");
    }
}
