package rex.hadoop;

import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.hadoop.mapred.JobConf;

/** Decodes requests and carries them out. */
final class Requests {
  private static final int DESCRIBE = 1;
  private static final int RUN = 2;
  private static final int CACHED_JOBS = 64;

  private final JobConf defaults = new JobConf();
  /** The least recently used comes first. */
  private final Map<List<Object>, Job> jobs = new LinkedHashMap<>(16, 0.75f, true);

  private int tasks;

  void answer(ByteBuffer request, Buffer reply) throws Throwable {
    int kind = request.get();
    if (kind == DESCRIBE) {
      for (CellType type : Signature.of(job(request), type(request), type(request))) {
        reply.putString(type.toString());
      }
    } else if (kind == RUN) {
      run(request, reply);
    } else {
      throw new Failure("unknown request " + kind);
    }
  }

  private void run(ByteBuffer request, Buffer reply) throws Throwable {
    Job job = job(request);
    CellType keyType = type(request);
    CellType valueType = type(request);
    Output output = new Output(job, type(request), type(request));
    int rows = request.getInt();
    InputColumn keys = new InputColumn(request, keyType, rows, "key");
    InputColumn values = new InputColumn(request, valueType, rows, "value");
    Task task = new Task(job, tasks++ & Integer.MAX_VALUE);
    if (job.role == Job.Role.MAP) {
      new MapTask(task, keys, values, output).run();
    } else {
      int[] groups = new int[rows];
      request.asIntBuffer().get(groups);
      new ReduceTask(task, keys, values, groups, output).run();
    }
    output.encode(reply);
    task.counters.encode(reply);
  }

  private Job job(ByteBuffer request) {
    Job.Role role = Job.Role.values()[request.get()];
    String name = string(request);
    List<Map.Entry<String, String>> settings = new ArrayList<>();
    for (int left = request.getInt(); left > 0; left--) {
      settings.add(Map.entry(string(request), string(request)));
    }
    Job job =
        jobs.computeIfAbsent(
            List.of(role, name, settings), key -> new Job(role, name, defaults, settings));
    if (jobs.size() > CACHED_JOBS) {
      jobs.remove(jobs.keySet().iterator().next());
    }
    return job;
  }

  private static CellType type(ByteBuffer request) {
    return CellType.parse(string(request));
  }

  private static String string(ByteBuffer request) {
    byte[] utf8 = new byte[request.getInt()];
    request.get(utf8);
    return new String(utf8, StandardCharsets.UTF_8);
  }
}
