package rex.hadoop;

import java.io.DataInputStream;
import java.io.FileDescriptor;
import java.io.FileInputStream;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;

/** The socket to REX. The JVM lives only as long as it stays open. */
final class Connection {
  private static final ByteBuffer TOO_LARGE = ByteBuffer.allocate(0);

  private final DataInputStream in = new DataInputStream(new FileInputStream(FileDescriptor.in));
  private final OutputStream out = new FileOutputStream(FileDescriptor.in);
  private final BlockingQueue<ByteBuffer> requests = new LinkedBlockingQueue<>();
  private final byte[] scratch = new byte[8192];

  private Connection() {}

  static Connection open() {
    Connection connection = new Connection();
    // A thread of its own sees the socket close even while a task never returns.
    Thread reader = new Thread(connection::readUntilClosed, "rex-reader");
    reader.setDaemon(true);
    reader.start();
    // A fork of REX, as Python makes, can keep the socket open after REX has gone.
    ProcessHandle.current().parent().ifPresent(rex -> rex.onExit().thenRun(() -> halt(0)));
    // For a task that calls System.exit.
    Runtime.getRuntime().addShutdownHook(new Thread(Connection::killChildren));
    return connection;
  }

  /** An empty frame, with room for the length that {@link #send} fills in. */
  static Buffer frame() {
    Buffer frame = new Buffer();
    frame.putInt(0);
    return frame;
  }

  void send(Buffer frame) throws IOException {
    frame.setInt(0, frame.size() - Integer.BYTES);
    out.write(frame.array(), 0, frame.size());
  }

  ByteBuffer receive() {
    while (true) {
      try {
        ByteBuffer request = requests.take();
        if (request == TOO_LARGE) {
          throw new Failure("the task's input does not fit in the JVM's heap");
        }
        return request;
      } catch (InterruptedException ignored) {
        // The last task left the flag set, and the next should not inherit it.
      }
    }
  }

  /** Ends the JVM without waiting for the threads and shutdown hooks of user code. */
  static void halt(int status) {
    try {
      killChildren();
    } finally {
      Runtime.getRuntime().halt(status);
    }
  }

  private static void killChildren() {
    ProcessHandle.current().descendants().forEach(ProcessHandle::destroyForcibly);
  }

  private void readUntilClosed() {
    try {
      while (true) {
        requests.add(read(Integer.toUnsignedLong(Integer.reverseBytes(in.readInt()))));
      }
    } catch (IOException closed) {
      // This is how REX says stop.
    } finally {
      halt(0);
    }
  }

  private ByteBuffer read(long length) throws IOException {
    byte[] payload;
    try {
      payload = new byte[Math.toIntExact(length)];
    } catch (OutOfMemoryError | ArithmeticException tooLarge) {
      // A socket cannot seek, so skip() is of no use.
      for (long left = length; left > 0; left -= scratch.length) {
        in.readFully(scratch, 0, (int) Math.min(left, scratch.length));
      }
      return TOO_LARGE;
    }
    in.readFully(payload);
    return ByteBuffer.wrap(payload).order(ByteOrder.LITTLE_ENDIAN);
  }
}
