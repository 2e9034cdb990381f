//! PostgreSQL's and QuestDB's SQL.
