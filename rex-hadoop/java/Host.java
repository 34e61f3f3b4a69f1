package rex.hadoop;

import java.io.IOException;
import java.io.InputStream;
import java.nio.ByteBuffer;

/** Answers REX's requests, one at a time, as protocol.md describes. */
public final class Host {
  private static final int OK = 0;
  private static final int ERROR = 1;

  private Host() {}

  public static void main(String[] arguments) {
    try {
      serve(Connection.open());
    } catch (IOException closed) {
      // REX has gone, so there is nobody to tell.
    } catch (Throwable fatal) {
      fatal.printStackTrace();
    } finally {
      Connection.halt(1);
    }
  }

  private static void serve(Connection rex) throws IOException {
    System.setIn(InputStream.nullInputStream());
    Requests requests;
    try {
      Logging.quieten();
      requests = start();
    } catch (Throwable thrown) {
      rex.send(error(thrown));
      return;
    }
    rex.send(reply(OK));
    while (true) {
      Buffer reply = reply(OK);
      try {
        ByteBuffer request = rex.receive();
        requests.answer(request, reply);
      } catch (Throwable thrown) {
        reply = error(thrown);
      }
      rex.send(reply);
    }
  }

  private static Requests start() {
    try {
      Class.forName("org.apache.hadoop.mapreduce.Mapper");
    } catch (ClassNotFoundException missing) {
      throw new Failure("Hadoop's MapReduce jars are not on the classpath");
    }
    return new Requests();
  }

  private static Buffer reply(int status) {
    Buffer reply = Connection.frame();
    reply.write(status);
    return reply;
  }

  private static Buffer error(Throwable thrown) {
    Buffer reply = reply(ERROR);
    reply.putString(Failure.explain(thrown));
    return reply;
  }
}
