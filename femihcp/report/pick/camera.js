// The pinhole camera and its fit to marks. This follows geometry/pinhole.py step by step, so that the page shows the
// misses that the run will find; a test holds the two against each other. A mark is { point, pixel }.

// The limits for a wrong mark, whose reasons are in pinhole.py.
const [WELL_CLICKED, WRONG, CHANCE, RIVAL] = [0.4, 2, 0.005, 0.05];
const [LEAST_FREEDOM, MOST_WRONG, SUSPECTS, GROSS] = [3, 0.25, 12, 5];

/** [row, column, distance along the line of sight]. */
function project(camera, point) {
  const [down, across, away] = applied(camera.axes, minus(point, camera.position));
  const stretch = (camera.focal_length * (1 + (camera.distortion * (down ** 2 + across ** 2)) / away ** 2)) / away;
  return [camera.principal_point[0] + stretch * down, camera.principal_point[1] + stretch * across, away];
}

const missOf = (camera, mark) => Math.hypot(...minus(mark.pixel, project(camera, mark.point)));
const isMirrored = ({ axes }) => dot(cross(axes[0], axes[1]), axes[2]) > 0;
const diagonalOf = (points) =>
  Math.hypot(...transposed(points).map((parts) => Math.max(...parts) - Math.min(...parts)));
const centreOf = (lens, shape) => lens.principal_point ?? shape.map((count) => (count - 1) / 2);
const countOf = (terms) => terms.length + terms.includes("principal_point");
const bestOf = (items, score) => items.reduce((best, item) => (score(item) < score(best) ? item : best));

function isPlanar(points) {
  const { values } = singular(centred(points));
  return values[2] < 0.01 * values[0];
}

/** Why these marks cannot place a camera yet, or nothing. */
function markFault(marks) {
  const points = marks.map((mark) => mark.point);
  const count = new Set(points.map(String)).size;
  if (count < 4 || (count < 6 && !isPlanar(points))) {
    return `${counted(count, "mark")} so far. The camera needs six, or four that lie on a plane.`;
  }
  const spreads = [points, marks.map((mark) => mark.pixel)].map((part) => singular(centred(part)).values);
  if (spreads.some((values) => values[1] <= 0.01 * values[0])) {
    return "The marks lie on one line. Spread them over the body and the picture.";
  }
}

/** Distant cameras that match the marks to first order: from either side, and for a plane with either tilt. */
function startingCameras(marks, lens, shape) {
  const centre = centreOf(lens, shape);
  const [points, pixels] = [marks.map((mark) => mark.point), marks.map((mark) => mark.pixel)];
  const frame = singular(centred(points)).vectors;
  const rank = isPlanar(points) ? 2 : 3;
  const local = frame.slice(0, rank).map((axis) => applied(centred(points), axis));
  const affine = transposed(centred(pixels)).map((part) => solved(gram(local), applied(local, part)));
  const { values: scales, vectors: turn } = singular(transposed(affine));
  const tilt = times(turn[1], Math.sqrt(Math.max(1 - (scales[1] / scales[0]) ** 2, 0.01)));
  const tilted = (sign) => affine.map((row, index) => [...times(row, 1 / scales[0]), sign * tilt[index]]);
  const starts = (rank === 2 ? [1, -1].map(tilted) : [affine]).flatMap((option) => {
    // The nearest two rows that are orthonormal.
    const { values, vectors } = singular(transposed(option));
    const whitening = product(
      transposed(vectors),
      vectors.map((row, index) => times(row, 1 / values[index])),
    );
    const [down, across] = product(product(whitening, option), frame);
    const focal_length = lens.focal_length ?? 6 * scales[0] * diagonalOf(points);
    const offset = times([...minus(meanOf(pixels), centre), focal_length], 1 / scales[0]);
    return [1, -1].map((side) => {
      const axes = [down, across, times(cross(across, down), side)];
      const position = minus(meanOf(points), applied(transposed(axes), offset));
      return { position, axes, focal_length, principal_point: centre, distortion: lens.distortion ?? 0 };
    });
  });
  return starts.filter((start) => (lens.mirrored ?? isMirrored(start)) === isMirrored(start));
}

/** The pose, and the lens terms that `free` names, fitted from a start. `error` is rms, in pixels. */
function refinedCamera(start, marks, free) {
  const points = marks.map((mark) => mark.point);
  const [middle, size] = [meanOf(points), diagonalOf(points)];
  const offset = applied(start.axes, minus(middle, start.position));
  const factor = (logarithm) => Math.exp(Math.max(-8, Math.min(8, logarithm)));

  function varied(change) {
    const zoom = free.includes("focal_length") ? factor(change[6]) : 1;
    const axes = product(rotation(change.slice(0, 3)), start.axes);
    const moved = [offset[0] + size * change[3], offset[1] + size * change[4], offset[2] * zoom * factor(change[5])];
    return {
      position: minus(middle, applied(transposed(axes), moved)),
      axes,
      focal_length: start.focal_length * zoom,
      principal_point: plus(
        start.principal_point,
        times(change.slice(7, 9), free.includes("principal_point") ? 100 : 0),
      ),
      distortion: start.distortion + (free.includes("distortion") ? change[9] : 0),
    };
  }

  function misses(change) {
    const camera = varied(change);
    return [
      ...marks.flatMap((mark) => minus(mark.pixel, project(camera, mark.point))),
      ...times(change.slice(6), 0.01),
    ];
  }

  const found = varied(leastSquares(misses, 10));
  const error = Math.hypot(...marks.map((mark) => missOf(found, mark))) / Math.sqrt(marks.length);
  return { ...found, error: points.every((point) => project(found, point)[2] > 0) && error >= 0 ? error : Infinity };
}

/** `lens` holds what the case states of the camera. `facing(position)` is positive where the marks face a camera. */
function fittedCamera(marks, lens, shape, facing = () => 1) {
  const free = lens.focal_length ? [] : ["focal_length"];
  const fits = startingCameras(marks, lens, shape).map((start) => refinedCamera(start, marks, free));
  const least = Math.min(...fits.map((fit) => fit.error));
  const alike = fits.filter((fit) => fit.error <= 1.5 * least + 0.05);
  const inFront = alike.filter((fit) => facing(fit.position) > 0);
  const best = bestOf(inFront.length ? inFront : alike, (fit) => fit.error);

  const extras = lens.principal_point || isPlanar(marks.map((mark) => mark.point)) ? [] : ["principal_point"];
  if (lens.distortion == null) extras.push("distortion");
  const options = [{ fit: best, added: 0 }];
  for (const names of [...extras.map((name) => [name]), ...(extras.length === 2 ? [extras] : [])]) {
    const added = countOf(names);
    if (2 * marks.length >= 9 + free.length + added) {
      options.push({ fit: refinedCamera(best, marks, [...free, ...names]), added });
    }
  }
  return bestOf(options, ({ fit, added }) => 2 * marks.length * Math.log(fit.error ** 2 + 1e-4) + 12 * added).fit;
}

/** The terms of the lens that were fitted. */
function freeIn(fit, lens, shape) {
  const free = {
    focal_length: !lens.focal_length,
    principal_point: String(fit.principal_point) !== String(centreOf(lens, shape)),
    distortion: fit.distortion !== (lens.distortion ?? 0),
  };
  return Object.keys(free).filter((name) => free[name]);
}

/** The error of a quick fit to some of the marks, given the fit to all of them. */
function errorOf(marks, lens, shape, near) {
  if (markFault(marks)) return Infinity;
  const starts = near.error < GROSS ? [near] : startingCameras(marks, lens, shape);
  return Math.min(...starts.map((start) => refinedCamera(start, marks, freeIn(start, lens, shape)).error));
}

/** The marks that disagree with the others. The worst is left out again and again, and an F test judges each removal. */
function wrongMarks(marks, lens, shape) {
  let [kept, wrong] = [marks, []];
  let fit = fittedCamera(marks, lens, shape);
  while (fit.error > WELL_CLICKED && marks.length - kept.length < Math.max(MOST_WRONG * marks.length, 1)) {
    const { error } = fit;
    const suspects = kept.toSorted((one, other) => missOf(fit, other) - missOf(fit, one)).slice(0, SUSPECTS);
    const [best, second] = suspects
      .map((suspect) => kept.filter((mark) => mark !== suspect))
      .map((others) => ({ others, error: errorOf(others, lens, shape, fit) }))
      .sort((one, other) => one.error - other.error);
    if (best.error === Infinity) break;
    kept = best.others;
    fit = fittedCamera(kept, lens, shape);
    const freedom = 2 * kept.length - 6 - countOf(freeIn(fit, lens, shape));
    if (freedom < LEAST_FREEDOM) break;
    const share = (fit.error ** 2 * kept.length) / (error ** 2 * (kept.length + 1));
    if (best.error < second.error * RIVAL ** (1 / freedom) && share < (CHANCE / marks.length) ** (2 / freedom)) {
      wrong = marks.filter((mark) => !kept.includes(mark) && missOf(fit, mark) > WRONG);
    }
  }
  return wrong;
}

/** The camera that the run will use, with the marks that it has `left_out`. */
function screenedCamera(marks, lens, shape, facing) {
  const left_out = wrongMarks(marks, lens, shape);
  return {
    ...fittedCamera(
      marks.filter((mark) => !left_out.includes(mark)),
      lens,
      shape,
      facing,
    ),
    left_out,
  };
}
