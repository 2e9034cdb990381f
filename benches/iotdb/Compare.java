import java.io.ByteArrayInputStream;
import java.nio.charset.StandardCharsets;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Random;
import java.util.stream.Collectors;
import java.util.stream.IntStream;
import org.apache.iotdb.session.Session;
import org.apache.iotdb.tsfile.file.metadata.enums.TSDataType;
import org.apache.iotdb.tsfile.write.record.Tablet;
import org.apache.iotdb.tsfile.write.schema.MeasurementSchema;
import org.postgresql.PGConnection;
import org.postgresql.PGStatement;

/**
 * Times pgjdbc through the gateway beside IoTDB's own Java clients, in interleaved rounds.
 *
 * <pre>CLASSPATH=… java benches/iotdb/Compare.java GATEWAY_HOST:PORT IOTDB_HOST:PORT [ROUNDS [FILTER]]</pre>
 *
 * <p>Each round prints {@code round WORK GATEWAY PEER}, in rows or queries a second; {@code benches/run} sums them
 * up. FILTER keeps the kinds of work whose names contain it.
 *
 * <p>CLASSPATH holds pgjdbc and the client jars of IoTDB 1.2. Both servers need root's password to be root.
 * The database root.pathgate_bench and the user and role pathgate_bench are made, and dropped at the end. The
 * gateway is used as that user, with 100 grants; IoTDB as root, whom it does not check.
 */
public final class Compare {
  private static final String NAME = "pathgate_bench";
  private static final String DATABASE = "root." + NAME;
  private static final int COLUMNS = 10;
  private static final int BATCH_ROWS = 1_000;
  private static final int TABLET_ROWS = 10_000;
  private static final int SCAN_ROWS = 1_000_000;
  private static final int POINT_QUERIES = 100;
  private static final int CHARTS = 2;
  /** Midnight on 1 January 2024, when the points of the charts begin. They are a second apart. */
  private static final long CHART_START = 1_704_067_200_000L;
  private static final long CHART_END = CHART_START + SCAN_ROWS * 1000L;
  private static final int WARM_UP_ROUNDS = 2;
  private static final String SERIES =
      IntStream.range(0, COLUMNS).mapToObj(column -> "s" + column).collect(Collectors.joining(", "));

  /** Readings with three decimals. The row at time t holds those from index t * COLUMNS on. */
  private static final double[] READINGS =
      new Random(5667).ints(1 << 16, 0, 1_000_000).mapToDouble(reading -> reading / 1000.0).toArray();

  /** One turn of one side. It returns rows or queries a second. */
  private interface Turn {
    double run() throws Exception;
  }

  private interface Work {
    void run() throws Exception;
  }

  /** In one round each side has this many turns. */
  private record Comparison(String work, int turns, Turn gateway, Turn peer) {}

  private final Connection gateway;
  private final Connection jdbc;
  private final Session session;
  private final Random random = new Random(6667);
  private final Map<Integer, byte[]> files = new HashMap<>();
  private int devices;

  private Compare(Connection gateway, Connection jdbc, Session session) {
    this.gateway = gateway;
    this.jdbc = jdbc;
    this.session = session;
  }

  public static void main(String[] arguments) throws Exception {
    if (arguments.length < 2) {
      System.err.println("usage: Compare GATEWAY_HOST:PORT IOTDB_HOST:PORT [ROUNDS [FILTER]]");
      System.exit(2);
    }
    int rounds = arguments.length > 2 ? Integer.parseInt(arguments[2]) : 7;
    String filter = arguments.length > 3 ? arguments[3] : "";
    String url = "jdbc:postgresql://" + arguments[0] + "/bench";
    Class.forName("org.apache.iotdb.jdbc.IoTDBDriver");
    Session session = new Session(List.of(arguments[1]), "root", "root");
    session.open(false);
    try (Connection root = DriverManager.getConnection(url, "root", "root");
        Connection jdbc = DriverManager.getConnection("jdbc:iotdb://" + arguments[1], "root", "root")) {
      // As a resource, a clean-up that fails does not hide the failure before it.
      AutoCloseable cleanUp =
          () -> execute(root, "DELETE DATABASE " + DATABASE, "DROP USER " + NAME, "DROP ROLE " + NAME);
      try (cleanUp) {
        createUser(root);
        try (Connection gateway = DriverManager.getConnection(url, NAME, NAME)) {
          new Compare(gateway, jdbc, session).run(rounds, filter);
        }
      }
    } finally {
      session.close();
    }
  }

  private static void createUser(Connection root) throws SQLException {
    execute(root, "CREATE DATABASE " + DATABASE, "CREATE USER " + NAME + " '" + NAME + "'");
    execute(root, "CREATE ROLE " + NAME, "GRANT " + NAME + " TO " + NAME);
    for (int grant = 0; grant < 50; grant++) {
      String pattern = (grant == 0 ? DATABASE : "root.plant" + grant) + ".**";
      execute(root, "GRANT ROLE " + NAME + " PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES ON " + pattern);
    }
  }

  private void run(int rounds, String filter) throws Exception {
    String stored = newDevice();
    tablets(stored, SCAN_ROWS);
    String charted = newDevice();
    tablets(charted, SCAN_ROWS, CHART_START, 1000);
    String range = " WHERE time >= '2024-01-01 00:00:00Z' AND time < to_timestamp(" + CHART_END / 1000 + ")";
    // The reads come first, while the server has none of the writes' files to compact.
    List<Comparison> comparisons =
        List.of(
            new Comparison("point", 20, () -> gatewayPoints(stored), () -> jdbcPoints(stored)),
            new Comparison("chart", 4, () -> gatewayCharts(charted, range), () -> jdbcCharts(charted)),
            new Comparison("chart-open", 4, () -> gatewayCharts(charted, ""), () -> jdbcCharts(charted)),
            new Comparison("scan", 1, () -> gatewayScan(stored, false), () -> jdbcScan(stored)),
            new Comparison("scan-binary", 1, () -> gatewayScan(stored, true), () -> jdbcScan(stored)),
            new Comparison("copy", 1, () -> written(1_000_000, this::copy), () -> written(1_000_000, this::tablets)),
            new Comparison(
                "batch", 1, () -> written(300_000, this::gatewayBatches), () -> written(15_000, this::jdbcBatches)));
    for (Comparison comparison : comparisons) {
      if (comparison.work().contains(filter)) {
        execute(jdbc, "FLUSH");
        measure(comparison, rounds);
      }
    }
  }

  private static void measure(Comparison comparison, int rounds) throws Exception {
    for (int round = -WARM_UP_ROUNDS; round < rounds; round++) {
      // Seconds for one row or query, summed over the turns.
      double own = 0;
      double peer = 0;
      int turns = comparison.turns();
      for (int turn = 0; turn < turns; turn++) {
        if ((round + turn) % 2 == 0) {
          own += 1 / comparison.gateway().run();
          peer += 1 / comparison.peer().run();
        } else {
          peer += 1 / comparison.peer().run();
          own += 1 / comparison.gateway().run();
        }
      }
      if (round >= 0) {
        System.out.printf(Locale.ROOT, "round %s %.1f %.1f%n", comparison.work(), turns / own, turns / peer);
      }
    }
  }

  /** Writes rows for the times from 0 on, and returns their rate. */
  private interface Writer {
    double write(String device, int rows) throws Exception;
  }

  /** Times a write to a new device, and makes sure that every value arrived. */
  private double written(int rows, Writer writer) throws Exception {
    String device = newDevice();
    // Otherwise this round would pay for what the other side left in the server's memory.
    execute(jdbc, "FLUSH");
    double rate = writer.write(device, rows);
    try (Statement statement = jdbc.createStatement();
        ResultSet result = statement.executeQuery("SELECT count(s0), sum(s9) FROM " + device)) {
      double sum = IntStream.range(0, rows).mapToDouble(time -> reading(time, 9)).sum();
      require(result.next() && result.getLong(1) == rows, "rows are missing from " + device);
      require(Math.abs(result.getDouble(2) - sum) < 0.5, "values differ in " + device);
    }
    return rate;
  }

  private double gatewayBatches(String device, int rows) throws Exception {
    String text = "INSERT INTO " + device + "(time, " + SERIES + ") VALUES (?" + ", ?".repeat(COLUMNS) + ")";
    try (PreparedStatement insert = gateway.prepareStatement(text)) {
      return rate(rows, () -> {
        for (int time = 0; time < rows; time++) {
          insert.setLong(1, time);
          for (int column = 0; column < COLUMNS; column++) {
            insert.setDouble(column + 2, reading(time, column));
          }
          insert.addBatch();
          if ((time + 1) % BATCH_ROWS == 0) {
            insert.executeBatch();
          }
        }
      });
    }
  }

  /** IoTDB's driver has no batches of a prepared statement. */
  private double jdbcBatches(String device, int rows) throws Exception {
    try (Statement statement = jdbc.createStatement()) {
      return rate(rows, () -> {
        for (int time = 0; time < rows; time++) {
          statement.addBatch("INSERT INTO " + device + "(time, " + SERIES + ") VALUES (" + line(time) + ")");
          if ((time + 1) % BATCH_ROWS == 0) {
            statement.executeBatch();
            statement.clearBatch();
          }
        }
      });
    }
  }

  private double copy(String device, int rows) throws Exception {
    var file = new ByteArrayInputStream(files.computeIfAbsent(rows, Compare::csv));
    String text = "COPY \"" + device + "\" (time, " + SERIES + ") FROM STDIN (FORMAT csv)";
    return rate(rows, () -> gateway.unwrap(PGConnection.class).getCopyAPI().copyIn(text, file));
  }

  private static byte[] csv(int rows) {
    StringBuilder lines = new StringBuilder();
    IntStream.range(0, rows).forEach(time -> lines.append(line(time)).append('\n'));
    return lines.toString().getBytes(StandardCharsets.UTF_8);
  }

  private double tablets(String device, int rows) throws Exception {
    return tablets(device, rows, 0, 1);
  }

  private double tablets(String device, int rows, long start, long step) throws Exception {
    List<MeasurementSchema> schemas = new ArrayList<>();
    IntStream.range(0, COLUMNS).forEach(at -> schemas.add(new MeasurementSchema("s" + at, TSDataType.DOUBLE)));
    Tablet tablet = new Tablet(device, schemas, TABLET_ROWS);
    return rate(rows, () -> {
      for (int time = 0; time < rows; time++) {
        int row = tablet.rowSize++;
        tablet.timestamps[row] = start + time * step;
        for (int column = 0; column < COLUMNS; column++) {
          ((double[]) tablet.values[column])[row] = reading(time, column);
        }
        if (tablet.rowSize == TABLET_ROWS) {
          session.insertTablet(tablet, true);
          tablet.reset();
        }
      }
    });
  }

  private double gatewayPoints(String device) throws Exception {
    try (PreparedStatement query = gateway.prepareStatement("SELECT s0 FROM " + device + " WHERE time = ?")) {
      return rate(POINT_QUERIES, () -> {
        for (int time : random.ints(POINT_QUERIES, 0, SCAN_ROWS).toArray()) {
          query.setLong(1, time);
          readPoint(query.executeQuery(), time);
        }
      });
    }
  }

  private double jdbcPoints(String device) throws Exception {
    try (Statement statement = jdbc.createStatement()) {
      return rate(POINT_QUERIES, () -> {
        for (int time : random.ints(POINT_QUERIES, 0, SCAN_ROWS).toArray()) {
          readPoint(statement.executeQuery("SELECT s0 FROM " + device + " WHERE time = " + time), time);
        }
      });
    }
  }

  private static void readPoint(ResultSet result, int time) throws SQLException {
    try (result) {
      require(result.next() && result.getDouble(2) == reading(time, 0) && !result.next(), "a point is wrong");
    }
  }

  private double gatewayCharts(String device, String range) throws Exception {
    String from = " FROM \"" + device + "\"" + range;
    return charts(gateway, "SELECT date_trunc('hour', time), avg(s0)" + from + " GROUP BY 1 ORDER BY 1");
  }

  private double jdbcCharts(String device) throws Exception {
    return charts(jdbc, "SELECT avg(s0) FROM " + device + " GROUP BY ([" + CHART_START + ", " + CHART_END + "), 1h)");
  }

  private static double charts(Connection connection, String text) throws Exception {
    double first = IntStream.range(0, 3600).mapToDouble(time -> reading(time, 0)).average().orElseThrow();
    try (Statement statement = connection.createStatement()) {
      return rate(CHARTS, () -> {
        for (int chart = 0; chart < CHARTS; chart++) {
          try (ResultSet result = statement.executeQuery(text)) {
            int hours = 0;
            for (; result.next(); hours++) {
              double mean = result.getDouble(2);
              require(hours > 0 || Math.abs(mean - first) < 1e-6, "a chart's value is wrong");
            }
            require(hours == SCAN_ROWS / 3600 + 1, "a chart is short");
          }
        }
      });
    }
  }

  /** pgjdbc asks for text in the first five executions of a statement, and for binary after them. */
  private double gatewayScan(String device, boolean binary) throws Exception {
    // Only inside a transaction does it read a result in parts.
    gateway.setAutoCommit(false);
    try (PreparedStatement query = gateway.prepareStatement("SELECT " + SERIES + " FROM " + device)) {
      query.unwrap(PGStatement.class).setPrepareThreshold(binary ? -1 : 0);
      query.setFetchSize(TABLET_ROWS);
      return rate(SCAN_ROWS, () -> readAll(query.executeQuery()));
    } finally {
      gateway.setAutoCommit(true);
    }
  }

  private double jdbcScan(String device) throws Exception {
    try (Statement statement = jdbc.createStatement()) {
      statement.setFetchSize(TABLET_ROWS);
      return rate(SCAN_ROWS, () -> readAll(statement.executeQuery("SELECT " + SERIES + " FROM " + device)));
    }
  }

  private static void readAll(ResultSet result) throws SQLException {
    try (result) {
      int time = 0;
      for (; result.next(); time++) {
        for (int column = 0; column < COLUMNS; column++) {
          require(result.getDouble(column + 2) == reading(time, column), "a scanned value is wrong");
        }
      }
      require(time == SCAN_ROWS, "a scan is short");
    }
  }

  /** Its series are lossless DOUBLEs, so that both sides store the same. */
  private String newDevice() throws SQLException {
    String device = DATABASE + ".d" + devices++;
    for (int column = 0; column < COLUMNS; column++) {
      execute(jdbc, "CREATE TIMESERIES " + device + ".s" + column + " WITH DATATYPE=DOUBLE, ENCODING=GORILLA");
    }
    return device;
  }

  private static double reading(int time, int column) {
    return READINGS[(time * COLUMNS + column) % READINGS.length];
  }

  private static String line(int time) {
    StringBuilder line = new StringBuilder().append(time);
    IntStream.range(0, COLUMNS).forEach(column -> line.append(',').append(reading(time, column)));
    return line.toString();
  }

  private static double rate(int count, Work work) throws Exception {
    long start = System.nanoTime();
    work.run();
    return count * 1e9 / (System.nanoTime() - start);
  }

  private static void execute(Connection connection, String... texts) throws SQLException {
    try (Statement statement = connection.createStatement()) {
      for (String text : texts) {
        statement.execute(text);
      }
    }
  }

  private static void require(boolean holds, String otherwise) {
    if (!holds) {
      throw new IllegalStateException(otherwise);
    }
  }
}
