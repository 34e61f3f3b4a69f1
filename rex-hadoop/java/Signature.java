package rex.hadoop;

import java.lang.reflect.GenericArrayType;
import java.lang.reflect.ParameterizedType;
import java.lang.reflect.Type;
import java.lang.reflect.TypeVariable;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.hadoop.io.Writable;
import org.apache.hadoop.io.WritableComparable;

/** Works out the input key, input value, output key and output value types of a job. */
final class Signature {
  private static final String[] PARTS = {"key", "value"};

  private final Job job;
  /** The four type arguments of Mapper or Reducer, as the job's class fills them in. */
  private final Type[] declared;

  private final List<CellType> types = new ArrayList<>();

  private Signature(Job job) {
    this.job = job;
    declared = arguments(job.code, Map.of());
  }

  static List<CellType> of(Job job, CellType offeredKey, CellType offeredValue) {
    Signature signature = new Signature(job);
    List<CellType> types = signature.types;
    types.add(signature.input(0, offeredKey));
    types.add(signature.input(1, offeredValue));
    types.add(signature.output(0));
    types.add(signature.output(1));
    if (job.role != Job.Role.MAP
        && job.sortComparator == null
        && !WritableComparable.class.isAssignableFrom(types.get(0).writable)) {
      throw signature.unfit("input key", types.get(0).writable, "is not a WritableComparable");
    }
    return types;
  }

  private CellType input(int part, CellType offered) {
    Class<?> type = erase(declared[part]);
    String what = "input " + PARTS[part];
    if (type.isAssignableFrom(offered.writable)) {
      return offered;
    }
    CellType own = writable(what, type);
    if (own.kind == CellType.Kind.WRITABLE) {
      Classes.constructor(type);
    }
    return own;
  }

  private CellType output(int part) {
    Type type = declared[2 + part];
    // Mapper and Reducer themselves pass pairs on, though their signatures do not say so.
    if (job.code == job.api) {
      return types.get(part);
    }
    if (type instanceof TypeVariable) {
      for (int input : new int[] {part, 1 - part}) {
        if (type.equals(declared[input])) {
          return types.get(input);
        }
      }
    }
    Class<?> bound = erase(type);
    String what = "output " + PARTS[part];
    if (bound != Object.class && (bound.isArray() || !Classes.isAbstract(bound))) {
      return writable(what, bound);
    }
    // What a combiner writes takes the place of what it read.
    return job.role == Job.Role.COMBINE ? types.get(part) : configured(part, bound);
  }

  private CellType configured(int part, Class<?> bound) {
    String what = "output " + PARTS[part];
    String ofJob = "mapreduce.job.output." + PARTS[part] + ".class";
    String own = job.role == Job.Role.MAP ? ofJob.replace(".job.", ".map.") : ofJob;
    Class<?> type = job.configuredClass(own);
    if (type == null) {
      type = job.configuredClass(ofJob);
    }
    if (type == null) {
      throw new Failure(job.code.getName() + " does not declare its " + what + " type; set " + own);
    }
    if (!bound.isAssignableFrom(type)) {
      throw unfit(what, type, "is not a " + bound.getName());
    }
    return writable(what, type);
  }

  private CellType writable(String what, Class<?> type) {
    if (!Writable.class.isAssignableFrom(type)) {
      throw unfit(what, type, "is not a Writable");
    }
    if (Classes.isAbstract(type)) {
      throw unfit(what, type, "is abstract");
    }
    return CellType.of(type);
  }

  private Failure unfit(String what, Class<?> type, String why) {
    return new Failure(
        "the " + what + " of " + job.code.getName() + ", " + type.getTypeName() + ", " + why);
  }

  /** Climbs from a class to the job's API, carrying along what its type variables stand for. */
  private Type[] arguments(Class<?> type, Map<Type, Type> bindings) {
    if (type == job.api) {
      Type[] arguments = new Type[4];
      for (int i = 0; i < arguments.length; i++) {
        Type variable = type.getTypeParameters()[i];
        arguments[i] = bindings.getOrDefault(variable, variable);
      }
      return arguments;
    }
    Type parent = type.getGenericSuperclass();
    for (Type candidate : type.getGenericInterfaces()) {
      // A raw `implements Mapper` says less than a superclass that is a Mapper already.
      boolean found = parent != null && job.api.isAssignableFrom(erase(parent));
      if (!found && job.api.isAssignableFrom(erase(candidate))) {
        parent = candidate;
      }
    }
    Map<Type, Type> inherited = new HashMap<>();
    if (parent instanceof ParameterizedType) {
      Type[] given = ((ParameterizedType) parent).getActualTypeArguments();
      Type[] variables = erase(parent).getTypeParameters();
      for (int i = 0; i < given.length; i++) {
        inherited.put(variables[i], bindings.getOrDefault(given[i], given[i]));
      }
    }
    return arguments(erase(parent), inherited);
  }

  private static Class<?> erase(Type type) {
    if (type instanceof ParameterizedType) {
      return erase(((ParameterizedType) type).getRawType());
    }
    if (type instanceof TypeVariable) {
      return erase(((TypeVariable<?>) type).getBounds()[0]);
    }
    return type instanceof GenericArrayType ? Object[].class : (Class<?>) type;
  }
}
