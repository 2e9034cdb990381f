import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;

/** Prints what pgjdbc finds at a URL, so that two URLs can be compared. It leaves nothing changed. */
public final class Probe {
    private Probe() {}

    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = DriverManager.getConnection(arguments[0])) {
            System.out.println(connection.isValid(60));
            if (!arguments[0].contains("/qdb?")) {
                metadata(connection);
            }
            statements(connection);
        }
    }

    private static void metadata(Connection connection) throws SQLException {
        DatabaseMetaData meta = connection.getMetaData();
        System.out.println(connection.getSchema() + connection.getTransactionIsolation());
        System.out.println(meta.getSQLKeywords() + meta.getMaxColumnNameLength());
        print(meta.getSchemas());
        print(meta.getTableTypes());
        print(meta.getTables(null, "public", "%", null));
        print(meta.getColumns(null, "public", "%", "%"));
        print(meta.getPrimaryKeys(null, "public", "site"));
        print(meta.getImportedKeys(null, "public", "reading"));
        print(meta.getExportedKeys(null, "public", "site"));
        print(meta.getIndexInfo(null, "public", "site", false, true));
        print(meta.getBestRowIdentifier(null, "public", "site", 0, true));
        print(meta.getTablePrivileges(null, "public", "site"));
        print(meta.getColumnPrivileges(null, "public", "site", "%"));
        print(meta.getFunctions(null, "public", "%"));
        print(meta.getFunctionColumns(null, "public", "%", "%"));
        print(meta.getProcedures(null, "public", "%"));
        print(meta.getUDTs(null, "public", "%", null));
        print(meta.getTypeInfo());
        try (Statement statement = connection.createStatement()) {
            ResultSet rows = statement.executeQuery("SELECT * FROM site");
            for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                System.out.println(rows.getMetaData().getColumnTypeName(column));
            }
            print(rows);
        }
    }

    private static void statements(Connection connection) throws SQLException {
        connection.setAutoCommit(false);
        try (PreparedStatement select = connection.prepareStatement("SELECT v FROM reading WHERE v > ?");
                PreparedStatement insert = connection.prepareStatement("INSERT INTO reading VALUES (1, now(), ?)")) {
            select.setFetchSize(100);
            // From its fifth run on, the statement has a name.
            for (int run = 0; run < 8; run++) {
                select.setDouble(1, run * 30);
                print(select.executeQuery());
            }
            for (int row = 0; row < 600; row++) {
                insert.setDouble(1, row);
                insert.addBatch();
            }
            System.out.println(insert.executeBatch().length);
        }
        connection.rollback();
    }

    private static void print(ResultSet rows) throws SQLException {
        try (rows) {
            while (rows.next()) {
                for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                    System.out.print(rows.getString(column) + "|");
                }
                System.out.println();
            }
        }
    }
}
