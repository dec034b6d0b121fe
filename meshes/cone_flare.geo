// A blunted cone with a flare, along +z from its nose, in mm. It has a swept fin, a plastic insert and a sting hole.
// This is the source of cases/cone_flare.step: open it in Gmsh, and export it as STEP.
SetFactory("OpenCASCADE");
DefineConstant[
  nose_radius = 4, cone_angle = 7, cone_length = 140, flare_angle = 20, length = 200,
  sting_radius = 10, sting_depth = 40,
  fin_start = 45, fin_end = 130, fin_tip = 20, fin_span = 40, fin_thickness = 3,
  insert_start = 150, insert_end = 190, insert_depth = 5, insert_angle = 60
];

cone = cone_angle * Pi / 180;
slope = Tan(flare_angle * Pi / 180);
tangent = nose_radius * (1 - Sin(cone));
corner = nose_radius * Cos(cone) + (cone_length - tangent) * Tan(cone);

// The body is its half section, turned about the axis. Its seam lies on the side that faces away from the insert.
Point(1) = {0, 0, 0};
Point(2) = {0, 0, nose_radius};
Point(3) = {0, -nose_radius * Cos(cone), tangent};
Point(4) = {0, -corner, cone_length};
Point(5) = {0, -corner - (length - cone_length) * slope, length};
Point(6) = {0, -sting_radius, length};
Point(7) = {0, -sting_radius, length - sting_depth};
Point(8) = {0, 0, length - sting_depth};
Circle(1) = {1, 2, 3};
For index In {2 : 6}
  Line(index) = {index + 1, index + 2};
EndFor
Line(7) = {8, 1};
Curve Loop(1) = {1 : 7};
Plane Surface(1) = {1};

// The insert is flush with the flare, and faces +y.
near = corner + (insert_start - cone_length) * slope;
far = corner + (insert_end - cone_length) * slope;
Point(11) = {near, 0, insert_start};
Point(12) = {far, 0, insert_end};
Point(13) = {far - insert_depth, 0, insert_end};
Point(14) = {near - insert_depth, 0, insert_start};

// The fin stands on the cone, towards +x. It is drawn from the axis, and the body is cut out of it.
Point(21) = {0, -fin_thickness / 2, fin_start};
Point(22) = {fin_span, -fin_thickness / 2, fin_end - fin_tip};
Point(23) = {fin_span, -fin_thickness / 2, fin_end};
Point(24) = {0, -fin_thickness / 2, fin_end};
For first In {11 : 21 : 10}
  For index In {0 : 3}
    Line(first + index) = {first + index, first + (index + 1) % 4};
  EndFor
  loop = newcl;
  Curve Loop(loop) = {first : first + 3};
  Plane Surface(first) = {loop};
EndFor
Rotate {{0, 0, 1}, {0, 0, 0}, (90 - insert_angle / 2) * Pi / 180} { Surface{11}; }

body() = Extrude {{0, 0, 1}, {0, 0, 0}, 2 * Pi} { Surface{1}; };
insert() = Extrude {{0, 0, 1}, {0, 0, 0}, insert_angle * Pi / 180} { Surface{11}; };
fin() = Extrude {0, fin_thickness, 0} { Surface{21}; };
BooleanDifference{ Volume{3}; Delete; }{ Volume{1}; }
BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; }

// Only the solids are kept: this removes the section and the centre of the nose.
Recursive Delete { Surface{:}; }
Delete { Point{2}; }
