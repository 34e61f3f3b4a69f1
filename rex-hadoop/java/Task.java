package rex.hadoop;

import java.lang.reflect.InvocationTargetException;
import org.apache.hadoop.conf.Configurable;
import org.apache.hadoop.mapred.Counters.Counter;
import org.apache.hadoop.mapred.InputSplit;
import org.apache.hadoop.mapred.JobConf;
import org.apache.hadoop.mapred.JobConfigurable;
import org.apache.hadoop.mapred.Reporter;
import org.apache.hadoop.mapreduce.TaskAttemptID;
import org.apache.hadoop.mapreduce.TaskType;

/** What user code sees of its task, apart from the pairs. */
final class Task implements Reporter {
  private static final int JOB_NUMBER = (int) ProcessHandle.current().pid();

  final Job job;
  final TaskCounters counters = new TaskCounters();

  private final int number;
  private JobConf configuration;
  private String status = "";
  private int rowsRead;
  private int rows = 1;

  Task(Job job, int number) {
    this.job = job;
    this.number = number;
  }

  TaskAttemptID id() {
    TaskType type = job.role == Job.Role.REDUCE ? TaskType.REDUCE : TaskType.MAP;
    return new TaskAttemptID("rex", JOB_NUMBER, type, number, 0);
  }

  /** The task's own copy, made on demand as many tasks never look at it. */
  synchronized JobConf configuration() {
    if (configuration == null) {
      TaskAttemptID id = id();
      configuration = job.copyConfiguration();
      configuration.set("mapreduce.job.id", id.getJobID().toString());
      configuration.set("mapreduce.task.id", id.getTaskID().toString());
      configuration.set("mapreduce.task.attempt.id", id.toString());
      configuration.setInt("mapreduce.task.partition", number);
      configuration.setBoolean("mapreduce.task.ismap", id.getTaskType() == TaskType.MAP);
    }
    return configuration;
  }

  /** Makes and configures an object as Hadoop does, but leaves its exceptions unwrapped. */
  Object instantiate(Class<?> type) throws Throwable {
    Object instance;
    try {
      instance = Classes.constructor(type).newInstance();
    } catch (InvocationTargetException wrapper) {
      throw wrapper.getCause();
    }
    if (instance instanceof Configurable) {
      ((Configurable) instance).setConf(configuration());
    }
    if (instance instanceof JobConfigurable) {
      ((JobConfigurable) instance).configure(configuration());
    }
    return instance;
  }

  void setProgress(int rowsRead, int rows) {
    this.rowsRead = rowsRead;
    this.rows = rows;
  }

  String getStatus() {
    return status;
  }

  @Override
  public void setStatus(String status) {
    this.status = status;
  }

  @Override
  public float getProgress() {
    return (float) rowsRead / rows;
  }

  @Override
  public void progress() {
    // No task is timed out, so none needs to show signs of life.
  }

  @Override
  public Counter getCounter(Enum<?> name) {
    return counters.get(name);
  }

  @Override
  public Counter getCounter(String group, String name) {
    return counters.get(group, name);
  }

  @Override
  public void incrCounter(Enum<?> name, long amount) {
    counters.get(name).increment(amount);
  }

  @Override
  public void incrCounter(String group, String name, long amount) {
    counters.get(group, name).increment(amount);
  }

  @Override
  public InputSplit getInputSplit() {
    throw new UnsupportedOperationException(
        "a task in REX reads rows of a query, so it has no input split");
  }
}
