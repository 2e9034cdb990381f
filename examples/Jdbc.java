import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.sql.Timestamp;

/**
 * Lets a user write and read one plant, with PostgreSQL's stock JDBC driver. It removes what it creates.
 *
 * <p>{@code java -cp postgresql.jar examples/Jdbc.java [jdbc:postgresql://127.0.0.1:5667/pathgate]}
 */
final class Jdbc {
    private Jdbc() {}

    public static void main(String[] arguments) throws SQLException {
        String url = arguments.length > 0 ? arguments[0] : "jdbc:postgresql://127.0.0.1:5667/pathgate";
        try (Connection root = DriverManager.getConnection(url, "root", "root");
                Statement admin = root.createStatement()) {
            admin.execute("CREATE DATABASE root.example");
            admin.execute("CREATE USER example_user 'example_pass'");
            admin.execute("GRANT USER example_user PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES"
                    + " ON root.example.north.**");
            try (Connection user = DriverManager.getConnection(url, "example_user", "example_pass")) {
                write(user);
                read(user, "root.example.north.boiler");
                read(user, "root.example.south.boiler");
            } finally {
                admin.execute("DROP USER example_user; DELETE DATABASE root.example");
            }
        }
    }

    /** A batch reaches the backend as one write. */
    private static void write(Connection user) throws SQLException {
        String text = "INSERT INTO root.example.north.boiler(time, temperature) VALUES (?, ?)";
        try (PreparedStatement insert = user.prepareStatement(text)) {
            for (int second = 0; second < 3; second++) {
                insert.setTimestamp(1, Timestamp.valueOf("2024-03-04 12:00:0" + second));
                insert.setDouble(2, 80.5 + second);
                insert.addBatch();
            }
            insert.executeBatch();
        }
    }

    private static void read(Connection user, String device) throws SQLException {
        try (Statement query = user.createStatement();
                ResultSet rows = query.executeQuery("SELECT temperature FROM " + device)) {
            while (rows.next()) {
                System.out.println(rows.getTimestamp("time") + "  " + rows.getDouble(2));
            }
        } catch (SQLException error) {
            if (!"42501".equals(error.getSQLState())) {
                throw error;
            }
            System.out.println("refused: " + error.getSQLState() + " " + error.getMessage());
        }
    }
}
