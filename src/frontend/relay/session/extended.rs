//! The extended protocol. A statement is judged at every message that uses it, and counted at Execute.

use std::sync::Arc;

use super::judge::Piece;
use super::look::no_outlook;
use super::simple::authority_at;
use super::{Attempt, Session};
use crate::backend::postgres::connection::{OWN_NAME, Own, Reference};
use crate::dialect::relational::{Effect, Flavor, Scanner, Statement};
use crate::error::{Error, Result};
use crate::frontend::relay::analyses::{Judged, Verb};
use crate::frontend::relay::held::{Portal, Prepared, Stored, key, unknown_portal, unknown_statement};
use crate::frontend::relay::inbox::body;
use crate::frontend::relay::names::Change;
use crate::frontend::relay::replies::{Request, Sender};
use crate::frontend::relay::sent::Sent;
use crate::frontend::relay::shortcut::{at_once, detour};
use crate::protocol::reply;
use crate::protocol::request::{Bind, Execute, Fields, Parse, Target, several_statements};

impl Session {
    pub(super) async fn parse(&mut self, message: &[u8]) -> Result<()> {
        let Parse { name, text, types } = Parse::read(body(message))?;
        let name = self.new_name(name)?;
        let mut scanner = Scanner::new(self.flavor(), text);
        let scanned = match self.scan(&mut scanner, text, 0) {
            Ok(Piece::Authority(start)) => {
                return Box::pin(self.parse_authority(name, authority_at(text, start), message)).await;
            }
            Ok(Piece::End) => Ok(None),
            Ok(Piece::Relayed(piece)) => match scanner.next() {
                Ok(None) => Ok(Some(piece)),
                Ok(Some(_)) => Err(several_statements()),
                Err(error) => Err(error),
            },
            Err(error) => Err(error),
        };
        self.look().await?;
        let (judged, piece, view) = match scanned {
            Ok(Some(piece)) => {
                let judged = self.analyse(&piece).map_err(|error| error.shifted(text, piece.offset()))?;
                (judged, piece, Some(self.outlook()?.view.id))
            }
            Ok(None) => (Judged::empty(), Statement::default(), None),
            Err(error) => (self.opaque(text, error)?, Statement::unscanned(text), None),
        };
        let text = piece.text();
        if !types.is_empty() {
            self.check_types(&judged, &types, text).await?;
        }
        // QuestDB carries out some definitions, and TRUNCATE, as it parses them.
        let may_run = self.flavor() == Flavor::QuestDb && judged.may_run_at_parse();
        let access = &mut self.client.access;
        let pinned = judged.pin(access, &piece).await?;
        let permit = if may_run {
            judged.admit(access, pinned, text).await
        } else {
            judged.check(access, pinned, text).await
        }?;
        if !name.is_empty() {
            Box::pin(self.make_room(true, message.len())).await?;
        }
        if self.flavor() == Flavor::QuestDb {
            self.replies.held.forget_unnamed();
        }
        let sent = Arc::new(Sent::parsed(&piece, self.batch_link()?.parse(name, permit, &types), types));
        let request = self.replies.next_number();
        self.replies.expect_about(&sent, Request::Parse, Sender::Client);
        let statement = Prepared::Relayed(Stored::new(sent, judged, view));
        self.replies.held.statements.expect(request, Change::put(name, statement, message.len()));
        Ok(())
    }

    pub(super) async fn bind(&mut self, message: &[u8]) -> Result<()> {
        let mut fields = Fields(body(message));
        let (portal, name) = (self.new_name(fields.text()?)?, key(self.flavor(), fields.text()?)?);
        let mut stored = match self.statement_at_hand(name) {
            Some(stored) => stored,
            None => match Box::pin(self.find_statement(name)).await? {
                Prepared::Relayed(stored) => stored,
                Prepared::Authority(text, types) => {
                    return Box::pin(self.bind_authority(portal, text, &types, message)).await;
                }
            },
        };
        self.bring_up_to_date(name, &mut stored).await?;
        let (judged, sent) = (stored.judged.clone(), stored.sent.clone());
        let permit = judged
            .check(&mut self.client.access, Reference::new(message, &judged.analysis)?, sent.text())
            .await?;
        if !stored.judged.analysis.shown_parameters.is_empty() {
            Box::pin(self.check_values(&stored, message)).await?;
        }
        if !portal.is_empty() {
            Box::pin(self.make_room(false, message.len())).await?;
        }
        if stored.judged.verb == Verb::Rows && stored.judged.analysis.effect == Effect::None {
            stored.view = None;
        }
        self.note_named(!portal.is_empty() || !name.is_empty());
        let (request, bound) =
            (self.replies.next_number(), Portal::Relayed { stored, outlives_transaction: false });
        self.replies.held.portals.expect(request, Change::put(portal, bound, message.len()));
        self.pass(permit, Request::Bind, &sent)
    }

    pub(super) async fn describe(&mut self, message: &[u8]) -> Result<()> {
        let (name, stored) = match Target::read(body(message))? {
            Target::Statement(name) => {
                let name = key(self.flavor(), name)?;
                match Box::pin(self.find_statement(name)).await? {
                    Prepared::Relayed(mut stored) => {
                        self.bring_up_to_date(name, &mut stored).await.map(|()| (name, stored))?
                    }
                    Prepared::Authority(text, types) => {
                        return Box::pin(self.describe_authority(&text, &types)).await;
                    }
                }
            }
            Target::Portal(name) => {
                let name = key(self.flavor(), name)?;
                match self.find_portal(name).await? {
                    Some(stored) => (name, stored),
                    None => return Box::pin(self.describe_listing(name)).await,
                }
            }
        };
        let Stored { judged, sent, .. } = &stored;
        let permit = judged
            .check(&mut self.client.access, Reference::new(message, &judged.analysis)?, sent.text())
            .await?;
        self.note_named(!name.is_empty());
        self.pass(permit, Request::Describe, sent)
    }

    pub(super) async fn execute(&mut self, message: &[u8]) -> Result<()> {
        let Execute { portal: name, rows } = Execute::read(body(message))?;
        let name = key(self.flavor(), name)?;
        let Some(Stored { sent, judged, .. }) = self.find_portal(name).await? else {
            return Box::pin(self.execute_listing(name, rows)).await;
        };
        let judged = self.plan(judged, sent.text(), &sent.pinning, self.replies.next_number()).await?;
        let permit = judged
            .admit(&mut self.client.access, Reference::new(message, &judged.analysis)?, sent.text())
            .await?;
        // The portal may keep rows of what it names, after that name has gone to something else.
        if matches!(judged.analysis.effect, Effect::Execute(_) | Effect::Fetch(_))
            && let Some(Portal::Relayed { stored, .. }) = self.replies.held.portals.get(name)
        {
            stored.judged = judged.clone();
        }
        self.note_named(!name.is_empty());
        self.pass(permit, Request::Run(judged.clone()), &sent)?;
        if judged.verb == Verb::Copy {
            // Nothing more is taken from the client until it is known whether an import begins.
            self.settle().await?;
        } else if self.limits().statement_timeout_ms > 0 {
            // The clock stops when the reply comes, so the backend must not keep that back.
            self.flush();
        }
        Ok(())
    }

    pub(super) async fn close(&mut self, message: &[u8]) -> Result<()> {
        let (is_statement, name) = match Target::read(body(message))? {
            Target::Statement(name) => (true, key(self.flavor(), name)?),
            Target::Portal(name) => (false, key(self.flavor(), name)?),
        };
        let (request, held) = (self.replies.next_number(), &mut self.replies.held);
        match (is_statement, self.link.is_some()) {
            (true, true) => held.statements.expect(request, Change::remove(Some(name))),
            (false, true) => held.portals.expect(request, Change::remove(Some(name))),
            (true, false) => held.statements.apply_now(Change::remove(Some(name))),
            (false, false) => held.portals.apply_now(Change::remove(Some(name))),
        }
        if self.link.is_some() {
            self.note_named(!name.is_empty());
            let close = if is_statement { Own::CloseStatement(name) } else { Own::ClosePortal(name) };
            self.send(close, Request::Close, Sender::Client)?;
        } else {
            self.client.wire.output.extend_from_slice(reply::CLOSE_COMPLETE);
        }
        Ok(())
    }

    /// Checks the statement of this name, and has the backend hold the right text for it and for what it executes.
    #[inline]
    fn bring_up_to_date(&mut self, name: &str, stored: &mut Stored) -> impl Future<Output = Result<()>> {
        let access = &self.client.access;
        let executes = matches!(stored.judged.analysis.effect, Effect::Execute(_));
        match stored.judged.has_passed(access) && !stored.is_outdated(access.principal()) && !executes {
            true => at_once(Ok(())),
            false => detour(async move {
                stored.judged.require(&mut self.client.access, Some(stored.sent.text())).await?;
                self.update_target(&stored.judged, stored.sent.text()).await?;
                match stored.is_outdated(self.client.access.principal()) {
                    true => self.prepare_again(name, stored).await,
                    false => Ok(()),
                }
            }),
        }
    }

    async fn find_statement(&mut self, name: &str) -> Result<Prepared> {
        if let Some(authority @ Prepared::Authority(..)) = self.statement(name).await? {
            return Ok(authority.clone());
        }
        self.look().await?;
        let stored = self.relayed_statement(name, None).await?;
        self.or_roots_own(stored, || unknown_statement(name)).map(Prepared::Relayed)
    }

    /// The portal of this name, or `None` if it is an authority statement's.
    #[inline]
    fn find_portal(&mut self, name: &str) -> impl Future<Output = Result<Option<Stored>>> {
        match self.portal_at_hand(name) {
            Some(stored) => at_once(Ok(Some(stored))),
            None => detour(async move {
                if let Some(Portal::Authority(_)) = self.portal(name).await? {
                    return Ok(None);
                }
                self.look().await?;
                let stored = self.relayed_portal(name, None).await?;
                self.or_roots_own(stored, || unknown_portal("portal", name)).map(Some)
            }),
        }
    }

    /// Checks the types that a Parse gives to its parameters.
    async fn check_types(&mut self, judged: &Judged, types: &[u32], text: &str) -> Result<()> {
        let catalog = &self.outlook.as_ref().ok_or_else(no_outlook)?.view.numbered.catalog;
        let settings = &self.client.access.gateway().config.allow;
        let Some(needs) = judged.analysis.parameter_needs(types, catalog, settings) else { return Ok(()) };
        if self.attempt == Attempt::First && !self.is_root() {
            // The type may be newer than the catalog.
            return Err(self.want_catalog());
        }
        Box::pin(self.client.access.require(&needs, text)).await
    }

    /// Checks a Bind some of whose values name settings.
    async fn check_values(&mut self, stored: &Stored, message: &[u8]) -> Result<()> {
        let values = Bind::read(body(message))?.parameters;
        let value = |number: usize| *values.get(number.checked_sub(1)?)?;
        let access = &mut self.client.access;
        match stored.judged.analysis.bound_needs(&access.gateway().config.allow, value) {
            Some(needs) => access.require(&needs, stored.sent.text()).await,
            None => Ok(()),
        }
    }

    fn new_name<'a>(&self, name: &'a str) -> Result<&'a str> {
        match name {
            OWN_NAME => Err(Error::invalid(format!("the name \"{OWN_NAME}\" is reserved"))),
            name => key(self.flavor(), name),
        }
    }

    /// Root may have made a statement or a cursor in a way that the gateway does not follow.
    fn or_roots_own(&self, stored: Option<Stored>, missing: impl FnOnce() -> Error) -> Result<Stored> {
        let unseen = || Stored::new(Arc::default(), Judged::opaque("").into(), None);
        stored.or_else(|| self.is_root().then(unseen)).ok_or_else(missing)
    }

    /// To QuestDB the empty name means whatever was named last.
    #[inline]
    fn note_named(&mut self, is_named: bool) {
        if is_named && self.flavor() == Flavor::QuestDb {
            self.replies.held.forget_unnamed();
        }
    }
}
