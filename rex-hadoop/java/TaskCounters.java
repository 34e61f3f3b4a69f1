package rex.hadoop;

import java.util.IdentityHashMap;
import java.util.LinkedHashMap;
import java.util.Map;
import org.apache.hadoop.mapred.Counters.Counter;

/** The counters of one task. Hadoop's own Counters reads a configuration and caps their number. */
final class TaskCounters {
  private final Map<String, Map<String, Counter>> groups = new LinkedHashMap<>();
  private final Map<Enum<?>, Counter> constants = new IdentityHashMap<>();

  synchronized Counter get(String group, String name) {
    Map<String, Counter> counters = groups.computeIfAbsent(group, key -> new LinkedHashMap<>());
    return counters.computeIfAbsent(name, Named::new);
  }

  synchronized Counter get(Enum<?> constant) {
    Counter counter = constants.get(constant);
    if (counter == null) {
      counter = get(constant.getDeclaringClass().getName(), constant.name());
      constants.put(constant, counter);
    }
    return counter;
  }

  synchronized void encode(Buffer reply) {
    int countAt = reply.size();
    int count = 0;
    reply.putInt(count);
    for (Map.Entry<String, Map<String, Counter>> group : groups.entrySet()) {
      for (Counter counter : group.getValue().values()) {
        if (counter.getValue() != 0) {
          reply.putString(String.valueOf(group.getKey()));
          reply.putString(String.valueOf(counter.getName()));
          reply.putLong(counter.getValue());
          count++;
        }
      }
    }
    reply.setInt(countAt, count);
  }

  /** Counter's own constructor that takes a name is not public. */
  private static final class Named extends Counter {
    private final String name;

    Named(String name) {
      this.name = name;
    }

    @Override
    public String getName() {
      return name;
    }

    @Override
    public String getDisplayName() {
      return name;
    }
  }
}
