package rex.hadoop;

import java.io.OutputStream;
import java.io.PrintStream;

/** Stops the logging libraries from complaining that nobody configured them. */
final class Logging {
  private Logging() {}

  static void quieten() {
    quietenLog4j();
    quietenSlf4j();
  }

  private static void quietenLog4j() {
    try {
      // Loaded first, so that mistakes in a user's configuration are still reported.
      Class.forName("org.apache.log4j.LogManager");
      Class.forName("org.apache.log4j.helpers.LogLog")
          .getMethod("setQuietMode", boolean.class)
          .invoke(null, true);
    } catch (ReflectiveOperationException absent) {
      // Then it has nothing to say.
    }
  }

  private static void quietenSlf4j() {
    // A backend may keep hold of System.err as it starts, so it must see the real one.
    if (ClassLoader.getSystemResource("org/slf4j/impl/StaticLoggerBinder.class") != null
        || ClassLoader.getSystemResource("META-INF/services/org.slf4j.spi.SLF4JServiceProvider")
            != null) {
      return;
    }
    PrintStream err = System.err;
    System.setErr(new PrintStream(OutputStream.nullOutputStream()));
    try {
      Class.forName("org.slf4j.LoggerFactory").getMethod("getILoggerFactory").invoke(null);
    } catch (ReflectiveOperationException absent) {
      // Hadoop names the missing class if it needs it.
    } finally {
      System.setErr(err);
    }
  }
}
