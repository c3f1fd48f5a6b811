//! Security events commit with the change that they describe, and reach the file from the store.
//! So a crash can't lose one; at worst it is copied twice, with the same `event_id`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use leastwise_base::{Clock, random_id};
use leastwise_store::{Connection, Store, StoreError, Time, Transaction, events};
use serde_json::value::RawValue;
use tokio::sync::{Mutex, Notify};

use crate::record::EventLine;
use crate::{Actor, AuditLog, Event, Origin, Unwritable};

#[derive(Debug, thiserror::Error)]
pub enum RelayError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Log(#[from] Unwritable),
}

pub struct Events {
    store: Store,
    log: Arc<AuditLog>,
    clock: Clock,
    /// Leads each id, to keep the order of events within one millisecond.
    sequence: AtomicU32,
    committed: Notify,
    /// The events that are handed to the log but not yet marked as logged.
    in_transit: Mutex<Vec<String>>,
}

impl Events {
    pub fn new(store: Store, log: Arc<AuditLog>, clock: Clock) -> Self {
        let (sequence, committed, in_transit) = Default::default();
        Self { store, log, clock, sequence, committed, in_transit }
    }

    /// Adds an event to a transaction, which [`Self::commit`] must end.
    pub async fn record(
        &self,
        db: &mut Connection,
        event: &Event<'_>,
        origin: Option<Origin>,
        actor: &Actor,
    ) -> Result<(), StoreError> {
        let ts = self.clock.now();
        let id = format!("{:08x}{}", self.sequence.fetch_add(1, Ordering::Relaxed), random_id());
        let line = EventLine { ts, event, event_id: Some(&id), origin, actor };
        let line = serde_json::to_string(&line).expect("a record is plain data");
        events::insert(db, &events::Event { id, line, created_at: Time(ts) }).await
    }

    pub async fn commit(&self, transaction: Transaction) -> Result<(), StoreError> {
        transaction.commit().await?;
        self.committed.notify_one();
        Ok(())
    }

    /// Logs an event that comes with no change to the store.
    pub fn note(&self, event: &Event<'_>, origin: Origin, actor: &Actor) {
        self.log.event(self.clock.now(), event, Some(origin), actor);
    }

    /// Resolves when there may be something for [`Self::relay`] to do.
    pub async fn committed(&self) {
        self.committed.notified().await;
    }

    /// Copies the committed events to the log.
    pub async fn relay(&self) -> Result<(), RelayError> {
        let mut in_transit = self.in_transit.lock().await;
        loop {
            if in_transit.is_empty() {
                self.log.check()?;
                for event in events::unlogged(&mut *self.store.connection().await?).await? {
                    if let Ok(line) = RawValue::from_string(event.line) {
                        self.log.append(&line);
                    }
                    in_transit.push(event.id);
                }
            }
            if in_transit.is_empty() {
                return Ok(());
            }
            self.log.synced().await?;
            let mut transaction = self.store.begin().await?;
            for id in in_transit.iter() {
                events::mark_logged(&mut transaction, id, self.clock.now()).await?;
            }
            transaction.commit().await.map_err(StoreError::from)?;
            in_transit.clear();
        }
    }
}
