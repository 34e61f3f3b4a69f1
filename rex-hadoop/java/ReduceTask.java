package rex.hadoop;

import java.io.IOException;
import org.apache.hadoop.mapred.OutputCollector;
import org.apache.hadoop.mapreduce.ReduceContext;
import org.apache.hadoop.mapreduce.Reducer;
import org.apache.hadoop.mapreduce.TaskCounter;
import org.apache.hadoop.mapreduce.lib.reduce.WrappedReducer;

/**
 * Runs a reducer or combiner of either API. It extends WrappedReducer only to reach the inner
 * Context class.
 */
final class ReduceTask extends WrappedReducer<Object, Object, Object, Object> {
  private final Task task;
  private final ReduceInput input;
  private final Output output;

  ReduceTask(Task task, InputColumn keys, InputColumn values, int[] groups, Output output)
      throws Throwable {
    this.task = task;
    this.output = output;
    input = new ReduceInput(task, keys, values, groups);
  }

  @SuppressWarnings("unchecked")
  void run() throws Throwable {
    Object reducer = task.instantiate(task.job.code);
    if (task.job.usesMapred()) {
      runMapred((org.apache.hadoop.mapred.Reducer<Object, Object, Object, Object>) reducer);
    } else {
      ((Reducer<Object, Object, Object, Object>) reducer).run(new Pairs());
    }
    if (task.job.role == Job.Role.COMBINE) {
      task.incrCounter(TaskCounter.COMBINE_INPUT_RECORDS, input.rowsRead());
      task.incrCounter(TaskCounter.COMBINE_OUTPUT_RECORDS, output.rows());
    } else {
      task.incrCounter(TaskCounter.REDUCE_INPUT_GROUPS, input.keysRead());
      task.incrCounter(TaskCounter.REDUCE_INPUT_RECORDS, input.rowsRead());
      task.incrCounter(TaskCounter.REDUCE_OUTPUT_RECORDS, output.rows());
    }
  }

  private void runMapred(org.apache.hadoop.mapred.Reducer<Object, Object, Object, Object> reducer)
      throws IOException {
    OutputCollector<Object, Object> collector = this::emit;
    try (reducer) {
      while (input.nextKey()) {
        reducer.reduce(input.key, input, collector, task);
      }
    }
  }

  private void emit(Object key, Object value) throws IOException {
    if (!input.isAtKey()) {
      output.noteStray();
    }
    output.write(input.group(), key, value);
  }

  private final class Pairs extends WrappedReducer<Object, Object, Object, Object>.Context {
    private final Iterable<Object> values = () -> input;

    Pairs() {
      super(
          TaskContext.<ReduceContext<Object, Object, Object, Object>>of(task, ReduceContext.class));
    }

    @Override
    public boolean nextKey() {
      return input.nextKey();
    }

    @Override
    public boolean nextKeyValue() {
      return input.nextPair();
    }

    @Override
    public Object getCurrentKey() {
      return input.key;
    }

    @Override
    public Object getCurrentValue() {
      return input.value;
    }

    @Override
    public Iterable<Object> getValues() {
      return values;
    }

    @Override
    public void write(Object key, Object value) throws IOException {
      emit(key, value);
    }
  }
}
