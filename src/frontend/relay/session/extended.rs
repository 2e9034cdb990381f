//! The extended protocol. A statement is checked at every message that uses it, and counted as run
//! at Execute.

use crate::budget::Reservation;
use std::sync::Arc;

use super::RelaySession;
use super::reprepare::names_moved;
use super::simple::TextPart;
use crate::backend::postgres::{INTERNAL_NAME, InternalMessage, StatementUse};
use crate::dialect::relational::{Effect, Flavor, ScannedStatement, Scanner};
use crate::error::{Error, Result};
use crate::frontend::errors::{several_statements, unknown_portal, unknown_statement};
use crate::frontend::relay::analyzer::Scanned;
use crate::frontend::relay::check::{CachedCheck, CommandKind};
use crate::frontend::relay::fast_path::{fast_path, slow_path};
use crate::frontend::relay::name_table::NameChange;
use crate::frontend::relay::prepared::{
    ObjectKind, RelayPortal, RelayStatement, ServerStatement, significant_name,
};
use crate::frontend::relay::protocol_state::{Origin, RequestKind};
use crate::frontend::relay::sent::SentText;
use crate::protocol::fields::FieldReader;
use crate::protocol::request::{Bind, Execute, NamedObject, Parse};
use crate::protocol::{body, reply};

impl RelaySession {
    pub(super) async fn handle_parse(&mut self, message: &[u8]) -> Result<()> {
        let Parse { name, text, types } = Parse::read(body(message))?;
        let name = self.new_name(name)?;
        self.transport.access().note_unparsed(text);
        let flavor = self.transport.flavor();
        let mut scanner = Scanner::new(flavor, text);
        let scanned = match self.analyzer.scan(&mut scanner, text, 0) {
            Ok(Scanned::Authority(start)) => {
                let part = TextPart::authority(text, start);
                return Box::pin(self.parse_authority(name, part, message)).await;
            }
            Ok(Scanned::End) => Ok(None),
            Ok(Scanned::Relayed(statement)) => match scanner.next() {
                Ok(None) => Ok(Some(statement)),
                Ok(Some(_)) => Err(several_statements()),
                Err(error) => Err(error),
            },
            Err(error) => Err(error),
        };
        self.resolver.ensure_current(&mut self.transport).await?;
        let (check, source, namespace) = match scanned {
            Ok(Some(source)) => {
                let check = self
                    .analyzer
                    .analyze_to_send(&source, &self.resolver, &self.transport)
                    .await;
                let check = check.map_err(|error| error.shifted(text, source.offset()))?;
                (check, source, Some(self.resolver.namespace()?.id()))
            }
            Ok(None) => (CachedCheck::empty(), ScannedStatement::default(), None),
            Err(error) => (
                CachedCheck::for_root_only(text, error, self.transport.access())?,
                ScannedStatement::unscanned(text),
                None,
            ),
        };
        if !types.is_empty() {
            self.check_parameter_types(&check, &types, source.text())
                .await?;
        }
        let access = self.transport.access_mut();
        let pinned = check.pin(access, &source).await?;
        // QuestDB carries out some DDL, and TRUNCATE, as it parses them.
        let permit = if flavor == Flavor::QuestDb && check.may_run_at_parse() {
            check.authorize(access, pinned, source.text()).await?
        } else {
            check
                .authorize_quietly(access, pinned, source.text())
                .await?
        };
        let memory = Reservation::new(permit.statement().bytes() + text.len())?;
        let kept = match name.is_empty() {
            true => 0,
            false => check.analysis.bytes() + memory.bytes(),
        };
        let room = (self.room_for(ObjectKind::Statement, name, message.len(), kept)).await?;
        if flavor == Flavor::QuestDb {
            self.transport.prepared_mut().forget_unnamed();
        }
        let pinned = self.transport.connection()?.parse(name, permit, &types);
        let sent = Arc::new(SentText::parsed(&source, pinned, types).holding(memory));
        let request = self.transport.next_request();
        self.transport
            .expect(RequestKind::Parse, Origin::Client, Some(&sent));
        let statement = RelayStatement::Server(ServerStatement::new(sent, check, namespace));
        self.transport
            .prepared_mut()
            .statements
            .expect(request, NameChange::put(name, statement, room));
        Ok(())
    }

    pub(super) async fn handle_bind(&mut self, message: &[u8]) -> Result<()> {
        let mut fields = FieldReader(body(message));
        let portal_name = self.new_name(fields.text()?)?;
        let name = self.name(fields.text()?)?;
        let mut statement = match self.current_statement(name) {
            Some(statement) => statement,
            None => match Box::pin(self.find_statement(name)).await? {
                RelayStatement::Server(statement) => statement,
                RelayStatement::Authority(prepared, types) => {
                    return Box::pin(self.bind_authority(portal_name, &prepared, &types, message))
                        .await;
                }
            },
        };
        self.bring_up_to_date(name, &mut statement).await?;
        let check = statement.check.clone();
        let sent = statement.sent.clone();
        let bind = StatementUse::new(message, &check.analysis)?;
        let permit = check
            .authorize_quietly(self.transport.access_mut(), bind, sent.text())
            .await?;
        if !check.analysis.shown_parameters.is_empty() {
            Box::pin(self.check_parameter_values(&statement, message)).await?;
        }
        let room = (self.room_for(ObjectKind::Portal, portal_name, message.len(), 0)).await?;
        if check.kind == CommandKind::Rows && check.analysis.effect == Effect::None {
            statement.namespace = None;
        }
        self.note_use_of(portal_name);
        self.note_use_of(name);
        let request = self.transport.next_request();
        let portal = RelayPortal::Server {
            statement,
            outlives_transaction: false,
        };
        self.transport
            .prepared_mut()
            .portals
            .expect(request, NameChange::put(portal_name, portal, room));
        self.transport.forward(permit, RequestKind::Bind, &sent)
    }

    pub(super) async fn handle_describe(&mut self, message: &[u8]) -> Result<()> {
        let (name, statement) = match NamedObject::read(body(message))? {
            NamedObject::Statement(name) => {
                let name = self.name(name)?;
                match Box::pin(self.find_statement(name)).await? {
                    RelayStatement::Server(mut statement) => {
                        self.bring_up_to_date(name, &mut statement).await?;
                        (name, statement)
                    }
                    RelayStatement::Authority(prepared, types) => {
                        return Box::pin(self.describe_authority(&prepared, &types)).await;
                    }
                }
            }
            NamedObject::Portal(name) => {
                let name = self.name(name)?;
                match self.find_portal(name).await? {
                    Some(statement) => (name, statement),
                    None => return Box::pin(self.describe_authority_portal(name)).await,
                }
            }
        };
        let ServerStatement { check, sent, .. } = &statement;
        let describe = StatementUse::new(message, &check.analysis)?;
        let permit = check
            .authorize_quietly(self.transport.access_mut(), describe, sent.text())
            .await?;
        self.note_use_of(name);
        self.transport.forward(permit, RequestKind::Describe, sent)
    }

    pub(super) async fn handle_execute(&mut self, message: &[u8]) -> Result<()> {
        let Execute { portal: name, rows } = Execute::read(body(message))?;
        let name = self.name(name)?;
        let Some(statement) = self.find_portal(name).await? else {
            return Box::pin(self.execute_authority_portal(name, rows)).await;
        };
        if statement.check.analysis.pins_grants()
            && statement.is_outdated(self.transport.access().principal())
        {
            return Err(names_moved());
        }
        let ServerStatement { sent, check, .. } = statement;
        let check = self
            .plan(
                check,
                sent.text(),
                &sent.pinning,
                self.transport.next_request(),
            )
            .await?;
        let execute = StatementUse::new(message, &check.analysis)?;
        let permit = check
            .authorize(self.transport.access_mut(), execute, sent.text())
            .await?;
        // The portal may keep rows of what it names, after that name has gone to something else.
        if matches!(check.analysis.effect, Effect::Execute(_) | Effect::Fetch(_))
            && let Some(RelayPortal::Server { statement, .. }) =
                self.transport.prepared_mut().portals.get(name)
        {
            statement.check = check.clone();
        }
        self.note_use_of(name);
        self.transport
            .forward(permit, RequestKind::Run(check.clone()), &sent)?;
        if check.kind == CommandKind::Copy {
            // Nothing more is taken from the client until it is known whether an import begins.
            self.transport.drain().await?;
        } else if self.transport.limits().statement_timeout_ms > 0 {
            // The timeout stops when the reply comes, so the server must not keep that back.
            self.transport.flush();
        }
        Ok(())
    }

    pub(super) fn handle_close(&mut self, message: &[u8]) -> Result<()> {
        let request = self
            .transport
            .is_connected()
            .then(|| self.transport.next_request());
        let (name, close) = match NamedObject::read(body(message))? {
            NamedObject::Statement(name) => {
                let name = self.name(name)?;
                self.transport
                    .prepared_mut()
                    .statements
                    .change(request, NameChange::remove(Some(name)));
                (name, InternalMessage::CloseStatement(name))
            }
            NamedObject::Portal(name) => {
                let name = self.name(name)?;
                self.transport
                    .prepared_mut()
                    .portals
                    .change(request, NameChange::remove(Some(name)));
                (name, InternalMessage::ClosePortal(name))
            }
        };
        if request.is_none() {
            reply::message(self.transport.client_output(), reply::CloseComplete::new());
            return Ok(());
        }
        self.note_use_of(name);
        self.transport
            .send(close, RequestKind::Close, Origin::Client)
    }

    /// Checks the statement of this name, and has the server hold the right text for it and for
    /// what it executes.
    #[inline]
    fn bring_up_to_date(
        &mut self,
        name: &str,
        statement: &mut ServerStatement,
    ) -> impl Future<Output = Result<()>> {
        let access = self.transport.access();
        let has_target = matches!(statement.check.analysis.effect, Effect::Execute(_));
        if statement.check.has_passed(access)
            && !statement.is_outdated(access.principal())
            && !has_target
        {
            return fast_path(Ok(()));
        }
        slow_path(async move {
            statement
                .check
                .require(self.transport.access_mut(), Some(statement.sent.text()))
                .await?;
            self.update_target(&statement.check, statement.sent.text())
                .await?;
            if statement.is_outdated(self.transport.access().principal()) {
                self.reprepare(name, statement).await?;
            }
            Ok(())
        })
    }

    async fn find_statement(&mut self, name: &str) -> Result<RelayStatement> {
        if let Some(authority @ RelayStatement::Authority(..)) = self.statement(name).await? {
            return Ok(authority.clone());
        }
        self.resolver.ensure_current(&mut self.transport).await?;
        let statement = self
            .server_statement(name, None)
            .await?
            .or_else(|| self.untracked_statement());
        statement
            .map(RelayStatement::Server)
            .ok_or_else(|| unknown_statement(name))
    }

    /// The statement of the portal of this name, or `None` if that is an authority statement.
    #[inline]
    fn find_portal(&mut self, name: &str) -> impl Future<Output = Result<Option<ServerStatement>>> {
        if let Some(statement) = self.current_portal(name) {
            return fast_path(Ok(Some(statement)));
        }
        slow_path(async move {
            if let Some(RelayPortal::Authority(_)) = self.portal(name).await? {
                return Ok(None);
            }
            self.resolver.ensure_current(&mut self.transport).await?;
            let statement = self
                .server_portal(name, None)
                .await?
                .or_else(|| self.untracked_statement());
            statement
                .map(Some)
                .ok_or_else(|| unknown_portal("portal", name))
        })
    }

    /// What an unknown name stands for if the user is root, who may have made it in a way that is
    /// not followed here.
    fn untracked_statement(&self) -> Option<ServerStatement> {
        self.transport
            .is_root()
            .then(|| ServerStatement::new(Arc::default(), CachedCheck::opaque("").into(), None))
    }

    /// Checks the types that a Parse gives to its parameters.
    async fn check_parameter_types(
        &mut self,
        check: &CachedCheck,
        types: &[u32],
        text: &str,
    ) -> Result<()> {
        let catalog = self.resolver.namespace()?.catalog();
        let allowed = &self.transport.access().gateway().config.allow;
        let Some(needs) = check.analysis.parameter_needs(types, catalog, allowed) else {
            return Ok(());
        };
        if self.analyzer.may_retry() && !self.transport.is_root() {
            // The type may be newer than the catalog.
            return Err(self.analyzer.retry());
        }
        Box::pin(self.transport.access_mut().require(&needs, text)).await
    }

    /// Checks a Bind some of whose values name settings.
    async fn check_parameter_values(
        &mut self,
        statement: &ServerStatement,
        message: &[u8],
    ) -> Result<()> {
        let values = Bind::read(body(message))?.parameters;
        let value = |number: usize| *values.get(number.checked_sub(1)?)?;
        let access = self.transport.access_mut();
        match statement
            .check
            .analysis
            .bound_needs(&access.gateway().config.allow, value)
        {
            Some(needs) => access.require(&needs, statement.sent.text()).await,
            None => Ok(()),
        }
    }

    #[inline]
    fn name<'a>(&self, name: &'a str) -> Result<&'a str> {
        significant_name(self.transport.flavor(), name)
    }

    /// As [`RelaySession::name`], for a statement or portal that the message creates.
    fn new_name<'a>(&self, name: &'a str) -> Result<&'a str> {
        if name == INTERNAL_NAME {
            return Err(Error::invalid(format!(
                "the name \"{INTERNAL_NAME}\" is reserved"
            )));
        }
        self.name(name)
    }

    /// To QuestDB the empty name means whatever was named last, so the use of any other name
    /// changes what it means.
    #[inline]
    fn note_use_of(&mut self, name: &str) {
        if !name.is_empty() && self.transport.flavor() == Flavor::QuestDb {
            self.transport.prepared_mut().forget_unnamed();
        }
    }
}
