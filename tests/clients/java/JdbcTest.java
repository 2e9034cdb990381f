import com.zaxxer.hikari.HikariDataSource;
import java.io.StringReader;
import java.io.StringWriter;
import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.sql.Timestamp;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import org.postgresql.PGConnection;

/** pgjdbc with its default settings, on its own and under HikariCP. Prints a line for each test. */
final class JdbcTest {
    private static final String URL =
            "jdbc:postgresql://" + System.getenv("PGHOST") + ":" + System.getenv("PGPORT") + "/pathgate";
    private static int users;
    private static boolean failed;

    private final String db;
    private final String user = "jdbc_" + users++;
    private final Connection root;
    private Connection connection;

    private interface Test {
        void run(JdbcTest test) throws Exception;
    }

    private interface Action {
        void run() throws Exception;
    }

    private JdbcTest(String client, Connection root) {
        this.db = "root.clients." + client;
        this.root = root;
    }

    public static void main(String[] arguments) {
        for (String client : List.of("pgjdbc", "hikari")) {
            run(client, "only the right password logs in", JdbcTest::login);
            run(client, "authority statements in a batch", JdbcTest::batch);
            run(client, "every type goes in and comes back", JdbcTest::types);
            run(client, "the connection works after a refusal", JdbcTest::refusal);
            run(client, "a revoke reaches the next run", JdbcTest::revoke);
            run(client, "a revoke reaches the next page", JdbcTest::pages);
            run(client, "a timeout cancels the query", JdbcTest::cancel);
            run(client, "metadata shows only what may be read", JdbcTest::metadata);
            run(client, "what a browser asks next is answered", JdbcTest::browser);
            run(client, "a listed table can be written and read", JdbcTest::table);
            run(client, "copy in and out", JdbcTest::copy);
        }
        System.exit(failed ? 1 : 0);
    }

    private static void run(String client, String name, Test body) {
        try (Connection root = DriverManager.getConnection(URL, "root", "root");
                HikariDataSource pool = new HikariDataSource()) {
            JdbcTest test = new JdbcTest(client, root);
            prepare(root, "CREATE USER ? ?", test.user, "pass1").execute();
            root.createStatement().execute("GRANT USER " + test.user
                    + " PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES ON " + test.db + ".own.**");
            pool.setJdbcUrl(URL);
            pool.setUsername(test.user);
            pool.setPassword("pass1");
            try (Connection connection = client.equals("hikari")
                    ? pool.getConnection()
                    : DriverManager.getConnection(URL, test.user, "pass1")) {
                test.connection = connection;
                body.run(test);
            }
            System.out.println("ok - " + client + ": " + name);
        } catch (Exception | AssertionError failure) {
            System.out.println("not ok - " + client + ": " + name);
            failure.printStackTrace(System.out);
            failed = true;
        }
    }

    private void login() throws SQLException {
        equal(List.of(user), column(prepare(connection, "SELECT current_user").executeQuery(), "current_user"));
        equal(true, connection.isValid(30));
        equal("28P01", state(() -> DriverManager.getConnection(URL, user, "wrong")));
    }

    private void batch() throws SQLException {
        PreparedStatement create = root.prepareStatement("CREATE USER ? 'pass1'");
        for (String suffix : List.of("_a", "_b")) {
            create.setString(1, user + suffix);
            create.addBatch();
        }
        create.executeBatch();
        Statement grant = root.createStatement();
        grant.addBatch("CREATE ROLE " + user);
        grant.addBatch("GRANT " + user + " TO " + user + "_b");
        grant.executeBatch();
        equal(List.of(user + "_b"), column(prepare(root, "LIST USER OF ROLE ?", user).executeQuery(), "user"));
    }

    private void types() throws SQLException {
        PreparedStatement insert = connection.prepareStatement(
                "INSERT INTO " + db + ".own.typed(time, b, i, l, f, d, t) VALUES (?, ?, ?, ?, ?, ?, ?)");
        PreparedStatement query = connection.prepareStatement("SELECT b, i, l, f, d, t FROM " + db
                + ".own.typed WHERE time = ? AND b = ? AND i = ? AND l = ? AND f = ? AND d = ? AND t = ?");
        for (int n = 0; n < 10; n++) {
            Timestamp time = new Timestamp(1_700_000_000_008L + n);
            Object[] row = {time, n % 2 == 0, -n, (1L << 60) + n, n + 0.5f, n + 0.25, "\u6e29'); -- \\"};
            equal(1, bind(insert, row).executeUpdate());
            ResultSet found = bind(query, row).executeQuery();
            equal(true, found.next());
            for (int at = 0; at < row.length; at++) {
                equal(row[at], found.getObject(at + 1));
            }
        }
    }

    private void refusal() throws SQLException {
        equal("42501", state(() -> prepare(connection, "SELECT s FROM " + db + ".secret").executeQuery()));
        equal(250, column(paged().executeQuery(), "time").size());
    }

    private void revoke() throws SQLException {
        PreparedStatement query = paged();
        for (int run = 0; run < 10; run++) {
            equal(250, column(query.executeQuery(), "time").size());
        }
        revokeReading();
        equal("42501", state(query::executeQuery));
    }

    private void pages() throws SQLException {
        connection.setAutoCommit(false);
        PreparedStatement query = paged();
        query.setFetchSize(40);
        equal(250, column(query.executeQuery(), "time").size());
        ResultSet rows = query.executeQuery();
        revokeReading();
        equal("42501", state(() -> column(rows, "time")));
    }

    private void cancel() throws SQLException {
        Statement statement = connection.createStatement();
        statement.setQueryTimeout(1);
        equal("57014", state(() -> statement.executeQuery("SELECT count(n) FROM " + db
                + ".own.paged GROUP BY ([0, 100000000000), 1ms) HAVING count(n) > 1")));
        equal(true, connection.isValid(30));
    }

    private void metadata() throws SQLException {
        DatabaseMetaData meta = connection.getMetaData();
        equal(List.of("pathgate"), column(meta.getCatalogs(), "TABLE_CAT"));
        equal(List.of("pg_catalog", db), column(meta.getSchemas(), "TABLE_SCHEM"));
        equal(List.of("own.copied", "own.paged", "own.typed"),
                column(meta.getTables(null, null, "%", new String[] {"TABLE"}), "TABLE_NAME"));
        equal(List.of("own.paged"), column(meta.getTables(null, db, "own.p%", null), "TABLE_NAME"));
        equal(List.of("time", "b", "d", "f", "i", "l", "t"),
                column(meta.getColumns(null, db, "own.typed", "%"), "COLUMN_NAME"));
        equal(List.of("timestamptz", "bool", "float8", "float4", "int4", "int8", "text"),
                column(meta.getColumns(null, db, "own.typed", null), "TYPE_NAME"));
        equal(List.of("own.copied", "own.paged"), column(meta.getColumns(null, null, null, "n"), "TABLE_NAME"));
        equal(List.of(), column(meta.getColumns(null, db, "secret", "%"), "COLUMN_NAME"));
    }

    private void browser() throws SQLException {
        DatabaseMetaData meta = connection.getMetaData();
        String table = "own.typed";
        for (ResultSet none : List.of(
                meta.getPrimaryKeys(null, db, table), meta.getImportedKeys(null, db, table),
                meta.getExportedKeys(null, db, table), meta.getIndexInfo(null, db, table, false, true),
                meta.getBestRowIdentifier(null, db, table, 0, true), meta.getProcedures(null, db, "%"),
                meta.getFunctions(null, db, "%"), meta.getUDTs(null, db, "%", null))) {
            equal(false, none.next());
        }
        equal(true, column(meta.getTypeInfo(), "TYPE_NAME").contains("timestamptz"));
        equal(true, meta.getSQLKeywords().contains("ilike"));
        equal(63, meta.getMaxColumnNameLength());
        equal(Connection.TRANSACTION_READ_COMMITTED, meta.getDefaultTransactionIsolation());
    }

    private void table() throws SQLException {
        connection.setSchema(db);
        equal(db, connection.getSchema());
        PreparedStatement insert = connection.prepareStatement(
                "INSERT INTO \"" + db + "\".\"own.typed\" (\"time\", \"i\") VALUES (?, ?)");
        for (int n = 1; n <= 300; n++) {
            bind(insert, new Timestamp(n), n).addBatch();
        }
        equal(300, insert.executeBatch().length);
        String query = "SELECT * FROM \"own.typed\" t WHERE \"time\" <= ? ORDER BY \"time\" DESC LIMIT 2";
        equal(List.of("300", "299"), column(prepare(connection, query, new Timestamp(999)).executeQuery(), "i"));
    }

    private void copy() throws Exception {
        String device = "COPY \"" + db + ".own.copied\" ";
        var copies = connection.unwrap(PGConnection.class).getCopyAPI();
        connection.createStatement().execute("SET pathgate.time_format = 'epoch'");
        String data = "1\t1\ta\\tb\n2\t\\N\tc\n";
        equal(2L, copies.copyIn(device + "FROM STDIN", new StringReader(data)));
        StringWriter saved = new StringWriter();
        copies.copyOut(device + "TO STDOUT", saved);
        equal(data, saved.toString());
    }

    private PreparedStatement paged() throws SQLException {
        return prepare(connection, "SELECT n FROM " + db + ".own.paged WHERE n > ?", 0);
    }

    private void revokeReading() throws SQLException {
        prepare(root, "REVOKE USER ? PRIVILEGES READ_TIMESERIES ON " + db + ".own.**", user).execute();
    }

    private static PreparedStatement prepare(Connection on, String text, Object... values) throws SQLException {
        return bind(on.prepareStatement(text), values);
    }

    private static PreparedStatement bind(PreparedStatement statement, Object... values) throws SQLException {
        for (int at = 0; at < values.length; at++) {
            statement.setObject(at + 1, values[at]);
        }
        return statement;
    }

    private static List<String> column(ResultSet rows, String name) throws SQLException {
        List<String> cells = new ArrayList<>();
        while (rows.next()) {
            cells.add(rows.getString(name));
        }
        return cells;
    }

    /** The SQLSTATE with which an action must fail. */
    private static String state(Action action) {
        try {
            action.run();
        } catch (SQLException refusal) {
            return refusal.getSQLState();
        } catch (Exception other) {
            throw new AssertionError(other);
        }
        throw new AssertionError("it succeeded");
    }

    private static void equal(Object expected, Object found) {
        if (!Objects.equals(expected, found)) {
            throw new AssertionError("expected " + expected + ", found " + found);
        }
    }
}
