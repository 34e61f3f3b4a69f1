package rex.hadoop;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.regex.Pattern;

/** A mistake that the host can put into words, and the wording of all other errors. */
final class Failure extends RuntimeException {
  private static final long serialVersionUID = 1;
  private static final int CAUSES = 8;
  private static final int FRAMES = 5;
  private static final int MESSAGE_LENGTH = 2000;
  /** Hadoop's lib packages hold ready-made mappers and reducers, which count as user code. */
  private static final Pattern PLUMBING =
      Pattern.compile(
          "(rex\\.hadoop|java|jdk|sun|com\\.sun)\\."
              + "|org\\.apache\\.hadoop\\.(?!examples\\.|.*\\.lib\\.(?!.*\\.Wrapped))");

  Failure(String message) {
    super(message);
  }

  /** The exception and its causes, each with the first frames of user code that it adds. */
  static String explain(Throwable thrown) {
    StringBuilder text = new StringBuilder();
    List<StackTraceElement> shown = new ArrayList<>();
    Throwable cause = thrown;
    for (int depth = 0; cause != null && depth < CAUSES; depth++, cause = cause.getCause()) {
      text.append(depth == 0 ? "" : "\ncaused by ").append(headline(cause));
      Arrays.stream(cause.getStackTrace())
          .filter(frame -> !PLUMBING.matcher(frame.getClassName()).lookingAt())
          .limit(FRAMES)
          .filter(frame -> !shown.contains(frame))
          .forEachOrdered(
              frame -> {
                shown.add(frame);
                text.append("\n    at ").append(frame);
              });
    }
    return text.toString();
  }

  private static String headline(Throwable thrown) {
    String line = thrown instanceof Failure ? thrown.getMessage() : thrown.toString();
    if (line.length() > MESSAGE_LENGTH) {
      return line.substring(0, MESSAGE_LENGTH) + "...";
    }
    if (thrown instanceof UnsupportedClassVersionError) {
      return "Java " + Runtime.version().feature() + " is too old for a class: " + line;
    }
    boolean missing =
        thrown instanceof TypeNotPresentException
            || thrown instanceof NoClassDefFoundError
                && thrown.getCause() instanceof ClassNotFoundException;
    return missing ? "a class that is needed is not on the classpath: " + line : line;
  }
}
