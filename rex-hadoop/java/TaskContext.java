package rex.hadoop;

import java.lang.reflect.InvocationHandler;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;
import org.apache.hadoop.mapreduce.task.TaskAttemptContextImpl;
import org.apache.hadoop.util.StringUtils;

/**
 * The methods of a mapreduce context that do not move pairs. Hadoop's own context logs a user in,
 * which is slow and fails on recent JVMs, so it is built only for the rarer questions about a job.
 */
final class TaskContext implements InvocationHandler {
  private final Task task;
  private TaskAttemptContextImpl hadoop;

  private TaskContext(Task task) {
    this.task = task;
  }

  @SuppressWarnings("unchecked")
  static <T> T of(Task task, Class<? super T> type) {
    return (T)
        Proxy.newProxyInstance(type.getClassLoader(), new Class<?>[] {type}, new TaskContext(task));
  }

  @Override
  public Object invoke(Object proxy, Method method, Object[] arguments) throws Throwable {
    switch (method.getName()) {
      case "getConfiguration":
        return task.configuration();
      case "getCounter":
        return arguments.length == 1
            ? task.getCounter((Enum<?>) arguments[0])
            : task.getCounter((String) arguments[0], (String) arguments[1]);
      case "progress":
        return null;
      case "getProgress":
        return task.getProgress();
      case "setStatus":
        task.setStatus((String) arguments[0]);
        return null;
      case "getStatus":
        return task.getStatus();
      case "getTaskAttemptID":
        return task.id();
      case "getJobID":
        return task.id().getJobID();
      case "getJobName":
        return task.configuration().getJobName();
      case "getNumReduceTasks":
        return task.configuration().getNumReduceTasks();
      case "getCacheFiles":
        return StringUtils.stringToURI(
            task.configuration().getStrings("mapreduce.job.cache.files"));
      case "getInputSplit":
        return task.getInputSplit();
      case "getOutputCommitter":
        throw new UnsupportedOperationException(
            "a task in REX writes rows of a query, so it has no output committer");
      default:
        return askHadoop(method, arguments);
    }
  }

  private synchronized Object askHadoop(Method method, Object[] arguments) throws Throwable {
    if (hadoop == null) {
      hadoop = new TaskAttemptContextImpl(task.configuration(), task.id());
    }
    try {
      return method.invoke(hadoop, arguments);
    } catch (InvocationTargetException wrapper) {
      throw wrapper.getCause();
    }
  }
}
