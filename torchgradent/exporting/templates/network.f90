$head
!
! Nothing in the module is ever written to, so any number of threads may call it.

module ${name}_module
  use, intrinsic :: iso_fortran_env, only: dp => real64
  use, intrinsic :: ieee_arithmetic, only: ieee_is_finite, ieee_quiet_nan, ieee_value
  implicit none
  private
  public :: ${name}
  public :: ${name}_jacobian
$failure_declaration
  ! The sizes of the arrays, and the place of each input and output in them.
  integer, parameter, public :: ${name}_inputs = $inputs
  integer, parameter, public :: ${name}_outputs = $outputs
$places

  integer, parameter :: tg_d = $inputs, tg_m = $outputs, tg_f = $features
  integer, parameter :: tg_w = $width, tg_v = $variance_width
  integer, parameter :: tg_log = 1, tg_level = 2, tg_asinh = 3, tg_invalid = 2

$data

contains

  ! Leaving sd out is quicker.
  recursive function ${name}(x, mean, sd) result(flag)
    real(dp), intent(in) :: x(tg_d)
    real(dp), intent(out) :: mean(tg_m)
    real(dp), intent(out), optional :: sd(tg_m)
    integer :: flag
    real(dp) :: u(tg_f), z(2 * tg_w, 3), h(tg_w), g(tg_v)

    call tg_features(x, u, flag)
    if (flag == tg_invalid) then
      mean = ieee_value(1.0_dp, ieee_quiet_nan)
      if (present(sd)) sd = mean
      flag = 1
      return
    end if
    call tg_means(u, z, h, mean)
    if (.not. present(sd)) return
    g = tg_gate(tg_v, tg_affine(tg_w + tg_f, 2 * tg_v, tg_variance_0, 1.0_dp, [h, u]))
    g = tg_gate(tg_v, tg_affine(tg_v, 2 * tg_v, tg_variance_1, 1.0_dp, g))
    sd = exp(min(tg_affine(tg_v, tg_m, tg_variance_2, 1.0_dp, g), ${ceiling}_dp))
    sd = tg_output_slopes(mean) * sqrt(sd + sum(max(abs(u) - 1, 0.0_dp)**2))
  end function

  ! jacobian(j, i) is the slope of mean(j) along x(i).
  recursive function ${name}_jacobian(x, mean, jacobian) result(flag)
    real(dp), intent(in) :: x(tg_d)
    real(dp), intent(out) :: mean(tg_m), jacobian(tg_m, tg_d)
    integer :: flag, i, k
    real(dp) :: u(tg_f), z(2 * tg_w, 3), h(tg_w)

    call tg_features(x, u, flag)
    if (flag == tg_invalid) then
      mean = ieee_value(1.0_dp, ieee_quiet_nan)
      jacobian = mean(1)
      flag = 1
      return
    end if
    call tg_means(u, z, h, mean)
    jacobian = 0
    do k = 1, tg_f
      if (tg_kind(k) == tg_level) cycle
      i = tg_source(k) + 1
      h = tg_change(z(:, 1), tg_mean_0(2 * tg_w * (k - 1) + 1 : 2 * tg_w * k))
      h = tg_change(z(:, 2), tg_affine(tg_w, 2 * tg_w, tg_mean_1, 0.0_dp, h))
      h = tg_change(z(:, 3), tg_affine(tg_w, 2 * tg_w, tg_mean_2, 0.0_dp, h))
      jacobian(:, i) = tg_rate(k) * tg_output_slopes(mean) * tg_affine(tg_w, tg_m, tg_mean_3, 0.0_dp, h)
      if (tg_kind(k) == tg_log) jacobian(:, i) = jacobian(:, i) / x(i)
      if (tg_kind(k) == tg_asinh) jacobian(:, i) = jacobian(:, i) / hypot(x(i) - tg_x_centre(k), tg_x_scale(k))
    end do
  end function
$failure
  ! Maps the box to [-1, 1], with a feature for each level of a choice.
  pure recursive subroutine tg_features(x, u, flag)
    real(dp), intent(in) :: x(tg_d)
    real(dp), intent(out) :: u(tg_f)
    integer, intent(out) :: flag
    logical :: is_valid(tg_d)
    integer :: i, k

    u = 0
    flag = tg_invalid
    if (.not. all(ieee_is_finite(x))) return
    is_valid = .false.
    do k = 1, tg_f
      i = tg_source(k) + 1
      if (tg_kind(k) == tg_level) then
        u(k) = merge(0.0_dp, 1.0_dp, abs(x(i) - tg_codes(k)) > 0)
        if (u(k) > 0) is_valid(i) = .true.
      else if (tg_kind(k) /= tg_log) then
        u(k) = x(i)
        if (tg_kind(k) == tg_asinh) u(k) = asinh((x(i) - tg_x_centre(k)) / tg_x_scale(k))
        is_valid(i) = .true.
      else if (x(i) > 0) then
        u(k) = log(x(i))
        is_valid(i) = .true.
      end if
    end do
    u = tg_rate * (u - tg_origin)
    if (all(is_valid)) flag = merge(1, 0, any(x < tg_lower .or. x > tg_upper))
  end subroutine

  pure recursive subroutine tg_means(u, z, h, mean)
    real(dp), intent(in) :: u(tg_f)
    real(dp), intent(out) :: z(2 * tg_w, 3), h(tg_w), mean(tg_m)

    z(:, 1) = tg_affine(tg_f, 2 * tg_w, tg_mean_0, 1.0_dp, u)
    z(:, 2) = tg_affine(tg_w, 2 * tg_w, tg_mean_1, 1.0_dp, tg_gate(tg_w, z(:, 1)))
    z(:, 3) = tg_affine(tg_w, 2 * tg_w, tg_mean_2, 1.0_dp, tg_gate(tg_w, z(:, 2)))
    h = tg_gate(tg_w, z(:, 3))
    mean = tg_centre + tg_scale * tg_affine(tg_w, tg_m, tg_mean_3, 1.0_dp, h)
    where (tg_is_log == 1) mean = exp(mean)
    where (tg_y_scale > 0) mean = tg_y_centre + tg_y_scale * sinh((mean - tg_y_centre) / tg_y_scale)
  end subroutine

  ! The slope of each output, which is y, along the network's own value for it.
  pure recursive function tg_output_slopes(y) result(slopes)
    real(dp), intent(in) :: y(tg_m)
    real(dp) :: slopes(tg_m)

    slopes = tg_scale
    where (tg_is_log == 1) slopes = slopes * y
    where (tg_y_scale > 0) slopes = slopes * hypot(1.0_dp, (y - tg_y_centre) / tg_y_scale)
  end function

  ! The weights have a column of k values for each of the n inputs, and then one for the bias.
  pure recursive function tg_affine(n, k, weights, bias, h) result(z)
    integer, intent(in) :: n, k
    real(dp), intent(in) :: weights(k, n + 1), bias, h(n)
    real(dp) :: z(k)
    integer :: i

    z = bias * weights(:, n + 1)
    do i = 1, n
      z = z + h(i) * weights(:, i)
    end do
  end function

  ! Each of k units is a value, in the first half of z, times a switch, in the second.
  pure recursive function tg_gate(k, z) result(h)
    integer, intent(in) :: k
    real(dp), intent(in) :: z(2 * k)
    real(dp) :: h(k)

    h = z(:k) * (1 + z(k + 1:) / (1 + abs(z(k + 1:))))
  end function

  ! Carries the change dz in a layer's z through to its units.
  pure recursive function tg_change(z, dz) result(h)
    real(dp), intent(in) :: z(2 * tg_w), dz(2 * tg_w)
    real(dp) :: h(tg_w), s(tg_w)

    s = 1 / (1 + abs(z(tg_w + 1:)))
    h = dz(:tg_w) * (1 + z(tg_w + 1:) * s) + z(:tg_w) * s * s * dz(tg_w + 1:)
  end function

end module
