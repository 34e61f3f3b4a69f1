package rex.hadoop;

import java.util.List;
import java.util.Map;
import org.apache.hadoop.io.RawComparator;
import org.apache.hadoop.mapred.JobConf;
import org.apache.hadoop.mapreduce.Mapper;
import org.apache.hadoop.mapreduce.Reducer;

/** A mapper or reducer class with its configuration: what its tasks have in common. */
final class Job {
  /** In the order of their numbers in the protocol. */
  enum Role {
    MAP,
    REDUCE,
    COMBINE
  }

  private static final List<Class<?>> MAPPERS =
      List.of(Mapper.class, org.apache.hadoop.mapred.Mapper.class);
  private static final List<Class<?>> REDUCERS =
      List.of(Reducer.class, org.apache.hadoop.mapred.Reducer.class);

  final Role role;
  final Class<?> code;
  /** The Mapper or Reducer, of either API, that the code descends from. */
  final Class<?> api;
  /** Null where the keys' own order applies. */
  final Class<?> sortComparator;
  /** Null where the sort comparator also decides the groups. */
  final Class<?> groupComparator;

  private final JobConf configuration;

  Job(Role role, String name, JobConf defaults, List<Map.Entry<String, String>> settings) {
    this.role = role;
    code = Classes.load(name);
    boolean map = role == Role.MAP;
    api = ancestor(map ? MAPPERS : REDUCERS);
    if (api == null) {
      String wanted = map ? "Mapper" : "Reducer";
      String other = map ? "Reducer" : "Mapper";
      throw new Failure(
          ancestor(map ? REDUCERS : MAPPERS) == null
              ? name + " is not a Hadoop " + wanted
              : name + " is a " + other + ", not a " + wanted);
    }
    Classes.constructor(code);
    configuration = new JobConf(defaults);
    // Or else ${env.NAME} in a setting would show a server's secrets to its clients.
    configuration.setRestrictSystemProperties(true);
    settings.forEach(setting -> configuration.set(setting.getKey(), setting.getValue()));
    // A combiner that grouped as the reducer does would merge the keys of a secondary sort.
    String grouping = role == Role.COMBINE ? "combiner.group" : "output.group";
    sortComparator = map ? null : comparator("output.key");
    groupComparator = map ? null : comparator(grouping);
  }

  boolean usesMapred() {
    return api.isInterface();
  }

  JobConf copyConfiguration() {
    return new JobConf(configuration);
  }

  /** The class that a setting names, or null if it is not set. */
  Class<?> configuredClass(String setting) {
    String name = configuration.getTrimmed(setting);
    try {
      return name == null ? null : Classes.load(name);
    } catch (Failure missing) {
      throw new Failure(setting + ": " + missing.getMessage());
    }
  }

  private Class<?> comparator(String kind) {
    String setting = "mapreduce.job." + kind + ".comparator.class";
    Class<?> type = configuredClass(setting);
    if (type != null && !RawComparator.class.isAssignableFrom(type)) {
      throw new Failure(setting + ": " + type.getName() + " is not a RawComparator");
    }
    return type;
  }

  private Class<?> ancestor(List<Class<?>> candidates) {
    return candidates.stream().filter(type -> type.isAssignableFrom(code)).findAny().orElse(null);
  }
}
